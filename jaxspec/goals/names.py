"""Goals as people write them, in Python, in flags and in saved results."""

import ast
import contextlib
import dataclasses
import difflib
import functools
import inspect
import re
from collections.abc import Callable
from typing import Any

from jaxspec import utilities
from jaxspec.goals.goal import Goal
from jaxspec.goals.standard import Efficiency, LeastPower, LeastRate, SinrProduct, SumRate, Utility
from jaxspec.model.settings import is_hashable, is_learned

GoalLike = str | Goal | Callable[..., Any]

NAMED: dict[str, Goal] = {
    "sum-rate": SumRate(),
    "proportional-fair": Utility(utilities.proportional_fair),
    "max-min": LeastRate(),
    "sinr-product": SinrProduct(),
    "least-power": LeastPower(),
}
#: Those with settings, which are written as Python calls them: "AlphaFair(2)".
_CALLED = (utilities.AlphaFair, utilities.SmoothMaxMin, Efficiency)
#: How the name of a goal that a user wrote begins.
OWN = "your own "
_USAGE = (
    f"{', '.join(NAMED)}, AlphaFair(ALPHA), SmoothMaxMin(SOFTNESS), "
    "Efficiency(CIRCUIT_POWER, INEFFICIENCY, PER_LINK)"
)


def as_goal(goal: GoalLike, argument: str = "goal") -> Goal:
    """The goal that a name, a utility or a `Goal` stands for. Errors call it `argument`."""
    if isinstance(goal, str):
        return _parse(goal, argument)
    if isinstance(goal, Goal):
        if not is_hashable(goal):
            raise TypeError(
                f"{argument} {type(goal).__name__} is not hashable, so its compiled code cannot be "
                "reused; make it a frozen dataclass whose settings are numbers, tuples or functions"
                ". Only solve takes arrays too, so turn a learned one into a tuple"
            )
        return goal
    if not callable(goal) or isinstance(goal, type):
        raise TypeError(
            f"{argument} is {goal!r}; pass a name such as 'max-min', an instance such as "
            "jaxspec.goals.Efficiency(1.0), or a function of the rates such as "
            "jaxspec.utilities.AlphaFair(2)"
        )
    if "spent" in _required_parameters(goal):
        raise TypeError(
            f"{argument} is a function that needs `spent`, but a utility gets only the rates; "
            "subclass jaxspec.Goal, whose value gets both"
        )
    if goal is utilities.total_rate:
        return SumRate()
    return Utility(goal if is_hashable(goal) else functools.partial(goal))


def name_of(goal: Goal) -> str:
    """Text that `as_goal` reads back. A user's own goal gets a name that it refuses."""
    thing: Any = goal.function if isinstance(goal, Utility) else goal
    if thing is utilities.proportional_fair:
        return "proportional-fair"
    if names := [name for name, known in NAMED.items() if type(known) is type(thing)]:
        return names[0]
    if type(thing) not in _CALLED or any(map(is_learned, vars(thing).values())):
        return f"{OWN}{getattr(thing, '__name__', type(thing).__name__)}"
    settings = (
        f"{name}={x if isinstance(x, bool) else float(x)!r}" for name, x in vars(thing).items()
    )
    return f"{type(thing).__name__}({', '.join(settings)})"


def _parse(text: str, argument: str) -> Goal:
    """Case, dashes and underscores are free."""
    word, bracket, rest = text.strip().partition("(")
    named = {_plain(name): goal for name, goal in NAMED.items()}
    if not bracket and _plain(word) in named:
        return named[_plain(word)]
    for kind in (kind for kind in _CALLED if _plain(kind.__name__) == _plain(word)):
        if (arguments := _arguments(rest if bracket else ")")) is not None:
            with contextlib.suppress(TypeError):  # A setting is missing or misnamed.
                return as_goal(kind(*arguments[0], **arguments[1]))
        needed = dataclasses.fields(kind)[0].name
        raise ValueError(
            f"{argument} is {text!r}; give its settings as numbers, as in "
            f"{kind.__name__}({needed}=2), or choose from {_USAGE}"
        )
    near = difflib.get_close_matches(text.lower(), NAMED, n=1)
    hint = f" (did you mean {near[0]!r}?)" if near else ""
    raise ValueError(f"{argument} is {text!r}, which is unknown{hint}; choose from {_USAGE}")


def _arguments(after_bracket: str) -> tuple[list[Any], dict[str, Any]] | None:
    """The literals of a call. Nothing is run."""
    with contextlib.suppress(SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        call = ast.parse(f"f({after_bracket}", mode="eval").body
        if isinstance(call, ast.Call) and isinstance(call.func, ast.Name):
            keywords = {str(x.arg): ast.literal_eval(x.value) for x in call.keywords}
            return [ast.literal_eval(x) for x in call.args], keywords
    return None


def _plain(name: str) -> str:
    return re.sub(r"[\s_-]", "", name.lower())


def _required_parameters(function: Callable[..., Any]) -> list[str]:
    with contextlib.suppress(ValueError):  # Some built-in callables have no signature.
        parameters = inspect.signature(function).parameters
        return [name for name, x in list(parameters.items())[1:] if x.default is x.empty]
    return []
