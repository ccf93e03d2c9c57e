"""Which constraints a problem has, and the refusal of those that a caller would ignore."""

from collections.abc import Iterable

from jaxspec.model.fields import PARTS, is_set
from jaxspec.model.problem import Problem

#: Each is named after one of its arguments. "station" stands for `station_budget` too.
CONSTRAINTS = tuple(PARTS)
#: Those that say which powers may be on at all. Only a search can choose that.
EXCLUSIVE = ("max_tones", "orthogonal")
#: The rest, which a local method can keep.
CONTINUOUS = tuple(name for name in CONSTRAINTS if name not in EXCLUSIVE)


def constraints_of(problem: Problem) -> tuple[str, ...]:
    return tuple(name for name in CONSTRAINTS if is_set(getattr(problem, name)))


def is_exclusive(problem: Problem) -> bool:
    return any(name in EXCLUSIVE for name in constraints_of(problem))


def refuse_constraints(
    problem: Problem, who: str, honoured: Iterable[str] = (), advice: str = ""
) -> None:
    """Raise if `problem` has a constraint that `who` would ignore."""
    if ignored := [name for name in constraints_of(problem) if name not in honoured]:
        names = " or ".join(map(_with_its_parts, ignored))
        them = "it" if len(ignored) == 1 else "them"
        raise ValueError(
            f"{who} cannot honour {names}; {advice}{advice and ', or '}build the problem "
            f"without {them}"
        )


def _with_its_parts(constraint: str) -> str:
    others = ", ".join(name for name in PARTS[constraint] if name != constraint)
    return f"{constraint} (with {others})" if others else constraint
