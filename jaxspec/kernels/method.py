"""The protocol between a method and the driver."""

import abc
import functools
from typing import Any, ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from jaxspec.goals.goal import Goal, evaluate
from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerLane, PerUser, Power
from jaxspec.kernels.conditions import Conditions
from jaxspec.model.constraints import refuse_constraints
from jaxspec.model.problem import Problem

Done = Bool[Array, " lanes"]
Count = Int[Array, ""]
Steps = Int[Array, " lanes"]
State = Any


class Outcome(NamedTuple):
    """How an earlier method ended on the lanes of a block."""

    power: Power
    converged: Done
    steps: Steps


class Start(NamedTuple):
    """What a method may begin from.

    Attributes:
        power: the caller's `start=`, which need not be feasible, or `None`.
        key: the caller's `key=`, one for each lane, or `None`.
        earlier: the outcome of each of the method's `prerequisites`.
    """

    power: Power | None = None
    key: PRNGKeyArray | None = None
    earlier: tuple[Outcome, ...] = ()


class Method(abc.ABC):
    """A way to allocate power. Subclass it as a frozen dataclass, and pass it to `solve`.

    Write `start` and `step` as pure functions on a `Block`. The state is any pytree of arrays whose
    last axis is the lanes, and lanes must not affect each other. The driver batches the channels,
    holds those that are done, counts steps, makes the power feasible and sets the status.
    """

    #: The step cap. Zero means that `start` does all the work.
    max_steps: int = 300
    #: The conditions that `solve` differentiates where the method has converged: "kkt" for a
    #: stationary point of the objective, "water-filling" where each user water-fills against the
    #: others, "assignment" where each water-fills tones that the method chose for it.
    solves: ClassVar[Literal["kkt", "water-filling", "assignment"] | Conditions | None] = None
    #: Which of "min_power", "min_rate", "max_sinr", "station", "limit", "self_interference",
    #: "max_tones" and "orthogonal" the method keeps, reading them from `Block.constraints`. `solve`
    #: refuses the others. It is not inherited.
    honours: ClassVar[tuple[str, ...]] = ()
    #: Whether `solve(..., start=)` means anything to this method. If not, passing one raises.
    takes_start: ClassVar[bool] = True
    #: Whether every lane takes all of `steps_allowed`. The driver then never copies the state.
    lockstep: ClassVar[bool] = False
    #: Whether every answer has at most one user a tone. The driver then skips the crosstalk.
    is_fdma: ClassVar[bool] = False
    #: The driver first regroups the unfinished channels after this many steps.
    typical_steps: ClassVar[int] = 6
    #: An accelerator takes this many steps between its tests for the end, which wait for the host.
    #: It changes no answer. Raise it if a step is only a few operations on arrays.
    steps_at_once: ClassVar[int] = 1
    #: Whether it is shown the problem in float64, whatever the caller's precision. Its answer is
    #: rounded to that precision before it is scored.
    needs_float64: ClassVar[bool] = False
    #: The dataclass fields that are passed as traced scalars, so that a new value compiles nothing.
    #: A field that holds methods passes on theirs. `prerequisites`, `steps_allowed`, `working_size`
    #: and `require_suitable` still see plain numbers. A subclass does not inherit this.
    traced_settings: ClassVar[tuple[str, ...]] = ()

    @property
    def unrolls(self) -> bool:
        """Whether `solve` differentiates the steps where those conditions are not met, or unnamed.

        If not, the derivative there is NaN.
        """
        return self.solves != "assignment" and not isinstance(self.solves, Conditions)

    @abc.abstractmethod
    def start(self, block: Block, given: Start) -> State:
        """The first state."""

    def step(self, block: Block, state: State, count: Count) -> tuple[State, Done]:
        """The next state, and which lanes have converged. `count` is 0 on the first step."""
        raise NotImplementedError(f"{type(self).__name__} needs a step(), or max_steps = 0")

    def finish(self, block: Block, state: State) -> Power:
        """The allocation. By default the state is the allocation."""
        return state

    def info(self, block: Block, state: State, power: Power) -> Any:
        """Anything for `Solution.info`. The driver moves its lane axis to the front."""
        return None

    def observe(self, block: Block, state: State) -> dict[str, Array]:
        """Anything to add to `Solution.history` after each step."""
        return {}

    def ending(self, state: State, done: Done, steps: Steps) -> tuple[Done, Steps]:
        """Which lanes to report as converged, and after how many steps. By default, as counted."""
        return done, steps

    def objective(self, block: Block, rates: PerUser) -> PerLane:
        """What the method maximises, as a function of the users' rates. It takes no `goal=`."""
        return jnp.sum(block.weighted(rates), 0)

    def is_linear(self) -> bool:
        """Whether `objective` is the weighted sum-rate, whose derivatives are cheaper."""
        return type(self).objective is Method.objective

    def prerequisites(self) -> tuple["Method", ...]:
        """Methods to run first. Their outcomes reach `start` in `Start.earlier`."""
        return ()

    def steps_allowed(self, users: int, tones: int) -> int:
        """The step cap, for a method whose cap depends on the size of the problem."""
        return self.max_steps

    def working_size(self, users: int, tones: int) -> int:
        """Roughly how many numbers one channel needs at once. It sets the number of lanes."""
        return users * users * tones

    def require_suitable(self, problem: Problem, has_key: bool) -> None:  # noqa: B027
        """Raise, before anything is compiled, if the method cannot take a problem of this shape."""


class Composite(Method):
    """A method that is only settings: `methods.stages` chooses the stages that run for it."""

    def start(self, block: Block, given: Start) -> State:
        raise TypeError(f"{type(self).__name__} has no steps of its own; subclass jaxspec.Method")


class TestedOnce(Method):
    """A method that takes all its steps, and only then tests whether it has converged."""

    lockstep = True

    @abc.abstractmethod
    def has_converged(self, block: Block, state: State) -> Done:
        """The test, on the last state."""


class GoalMethod(Method):
    """A stage that maximises the `Goal` in its field `goal`. Users choose that with `goal=`."""

    goal: Goal

    def objective(self, block: Block, rates: PerUser) -> PerLane:
        """Only for a goal that does not use the power. `value_of` serves any."""
        return goal_value(self.goal, block, rates, jnp.zeros_like(rates))

    def is_linear(self) -> bool:
        return self.goal.is_linear


def goal_value(goal: Goal, block: Block, rates: PerUser, spent: PerUser) -> PerLane:
    """`goal` in every lane. A block of a single lane serves them all."""
    if block.weights is not None:
        block = block._replace(weights=jnp.broadcast_to(block.weights, rates.shape))
    return jax.vmap(functools.partial(evaluate, goal), -1)(rates, spent, block.weights)


def value_of(method: Method, block: Block, rates: PerUser, spent: PerUser) -> PerLane:
    """What `method` maximises."""
    if isinstance(method, GoalMethod):
        return goal_value(method.goal, block, rates, spent)
    return method.objective(block, rates)


def honoured_by(method: Method) -> tuple[str, ...]:
    # Not inherited: a subclass may replace the very step that kept a constraint.
    return vars(type(method)).get("honours", ())


def require_runnable(method: Method, problem: Problem, has_key: bool) -> None:
    """Raise what `method`, or any method that it runs first, has against `problem`."""
    advice = "use a method that does, such as 'auto'"
    refuse_constraints(problem, type(method).__name__, honoured_by(method), advice)

    def require_suitable(method: Method) -> None:
        method.require_suitable(problem, has_key)
        for earlier in method.prerequisites():
            if not isinstance(earlier, Method):
                raise TypeError(
                    f"{type(method).__name__}.prerequisites returned {earlier!r}; return method "
                    "objects, such as jaxspec.METHODS['iwfa']"
                )
            require_suitable(earlier)

    require_suitable(method)


def rates_of(method: Method, block: Block, power: Power) -> PerUser:
    """The rates of a method's answer. With one user a tone there is no crosstalk to load."""
    is_alone = method.is_fdma and block.constraints.self_interference is None
    interference = block.noise if is_alone else block.interference(power)
    return lanes.total(lanes.stored(block.rates_over(power, interference)), 1)
