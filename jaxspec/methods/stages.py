"""Which stages a method runs, for each goal and each set of constraints.

This is the one place that decides it. A *search* is global, and a *local solver* ends at a KKT
point. Each stage takes seconds to compile, so there are as few as will do. `auto` runs, from the
first row that fits:

| Goal | Search | Local solver |
|---|---|---|
| sum-rate, no constraint | `ToneSearch` | `Priced` |
| max-min, one tone | none | `ExactMaxMin`, exact |
| least power, one tone | none | `TargetsOnly`, exact |
| proportional fairness or SINR product, one tone | none: convex | `InteriorPoint` |
| any, under FDMA | `AssignmentSearch`, from `dual-b` and `local-b` | `InteriorPoint` |
| sum-rate or efficiency, in several cells | `CellSearch`, then `GoalSearch` | within `GoalSearch` |
| any other | `GoalSearch` | within `GoalSearch` |

FDMA is `orthogonal` with one station or none. There `GoalSearch` follows `AssignmentSearch`, unless
water-filling is exact. `GoalSearch` also hops, on a large problem and for the sum-rate on over two
tones a user. Under `max_tones` or `orthogonal` the rows for one tone do not apply, and `whole-bits`
keeps the assignment that `auto` found. With `min_power`, the convex solver replaces the exact ones.

In a slot of a schedule, every search gets only a share of the effort, and the first row has no
local solver.

`priced` is the local solver alone: `Priced` for the plain sum-rate, and else `InteriorPoint`.
`gradient` takes Optax's steps first. `whole-bits` rounds what `auto` finds, and searches on. Any
other method runs its own steps, after its prerequisites.
"""

import dataclasses
from typing import Any, NamedTuple

from jaxspec.goals.goal import Goal
from jaxspec.goals.names import name_of
from jaxspec.goals.standard import LeastPower, SumRate, Utility, is_logarithmic
from jaxspec.kernels.folding import FEW_USERS
from jaxspec.kernels.method import Method, honoured_by
from jaxspec.methods.auto.method import Auto
from jaxspec.methods.auto.tone_search import ToneSearch
from jaxspec.methods.constrained.assignment_search import AssignmentSearch
from jaxspec.methods.constrained.cell_search import CellSearch
from jaxspec.methods.constrained.cooling import is_large
from jaxspec.methods.constrained.interior_point import NEAR_BARRIER, InteriorPoint
from jaxspec.methods.constrained.search import GoalSearch
from jaxspec.methods.dual import DualDecomposition
from jaxspec.methods.gradient import Gradient, OptaxAscent
from jaxspec.methods.local_search import LocalSearchB
from jaxspec.methods.max_min import ExactMaxMin, TargetsOnly
from jaxspec.methods.priced import Priced
from jaxspec.methods.whole_bits.method import LeastPowerBits, WholeBits
from jaxspec.model.constraints import constraints_of, is_exclusive
from jaxspec.model.problem import Problem, without_constraints

# The shares of its effort that `auto` spends on a slot of a schedule: in `ToneSearch`, and
# in the searches under a constraint.
WARM_EFFORT, SLOT_EFFORT = 0.3, 0.15


class Stage(NamedTuple):
    """A method's steps, with all that runs before them.

    Attributes:
        constrained: whether it is shown the problem's constraints.
        seeds: the stages whose outcomes it gets in `Start.earlier`.
        start: the stage whose answer it gets as `Start.power`, in place of the caller's.
        is_search: whether it is never an answer, and so needs no rates or status.
        whole_bits: whether its rates are whole bits, so that it must pass a target to meet it.
        keeps_assignment: whether only the powers that its seed has on may be on. It is shown
            that as a mask, in place of `max_tones` and `orthogonal`.
        alone: whether a CPU gives it one channel at a time. No channel then waits for another, or
            depends on its batch. Such stages in a row are one program, and must agree on
            `constrained`.
    """

    method: Method
    constrained: bool = False
    seeds: tuple["Stage", ...] = ()
    start: "Stage | None" = None
    is_search: bool = False
    whole_bits: bool = False
    keeps_assignment: bool = False
    alone: bool = False


def takes(method: Method, goal: Goal) -> bool:
    """Whether `solve` accepts this `goal=`. A method with an `objective` of its own takes none."""
    if type(method) in (Auto, Priced, Gradient):
        return True
    if type(method) is WholeBits and isinstance(goal, LeastPower):
        return True
    return method.is_linear() and goal.is_linear


def require_goal(method: Method, goal: Goal) -> None:
    if takes(method, goal):
        return
    reason = f"is defined for the sum-rate{' and least-power' * (type(method) is WholeBits)} only"
    if not method.is_linear():
        reason = "has an objective of its own"
    raise ValueError(
        f"{type(method).__name__} {reason}, so it cannot maximise the goal {name_of(goal)}; use "
        "the method 'auto', 'priced' or 'gradient', or let compare score this one on it"
    )


def stages_of(method: Method, goal: Goal | None, problem: Problem) -> Stage:
    """The last stage of `solve(problem, method, goal=goal)`, for a goal that it `takes`."""
    goal = (SumRate() if goal is None else goal).for_problem(problem)
    if type(method) is Auto:
        return _auto(method.effort, goal, problem)
    if type(method) is Priced:
        return _local(goal, problem, tol=method.tol, max_steps=method.max_steps)
    if type(method) is Gradient:
        return _gradient(method, goal, problem)
    if type(method) is WholeBits:
        return _whole_bits(method, goal, problem)
    return _as_written(method, problem)


def slot_stages(method: Method, problem: Problem) -> Stage:
    """The last stage for one slot of a schedule, which maximises the weighted sum-rate."""
    if not method.is_linear():
        raise ValueError(
            f"{type(method).__name__} has an objective of its own, but a slot's method must "
            "maximise the weighted sum-rate; give schedule the goal as goal="
        )
    if type(method) is not Auto:
        return stages_of(method, None, problem)
    if constraints_of(problem):
        return _auto(SLOT_EFFORT * method.effort, SumRate(), problem)
    return Stage(ToneSearch(WARM_EFFORT * method.effort, is_warm=True), alone=True)


def _auto(effort: float, goal: Goal, problem: Problem) -> Stage:
    """The table above."""
    constrained = bool(constraints_of(problem))
    if problem.tones == 1 and not is_exclusive(problem):
        if goal.is_minimum and problem.min_power is None:
            return Stage(ExactMaxMin(), constrained)
        if isinstance(goal, LeastPower) and problem.min_power is None:
            return Stage(TargetsOnly(), constrained)
        if _is_concave_in_log_power(goal):
            return _local(goal, problem)
    if goal.is_linear and not constrained:
        search = Stage(ToneSearch(effort), is_search=True, alone=True)
        return Stage(Priced(), start=search, alone=True)
    last = GoalSearch(goal=goal, effort=effort)
    seeds: tuple[Stage, ...] = ()
    if _is_fdma(problem):
        free = without_constraints(problem)
        first = tuple(_as_written(x, free) for x in (DualDecomposition(), LocalSearchB()))
        search = Stage(
            AssignmentSearch(goal=goal, effort=effort), True, first, is_search=True, alone=True
        )
        if _is_water_filling(goal, problem):
            local = InteriorPoint(goal=goal, first_barrier=NEAR_BARRIER)
            return Stage(local, constrained, start=search, alone=True)
        seeds = (search,)
    elif _is_priced_by_station(goal, problem):
        seeds = (Stage(CellSearch(goal=goal, effort=effort), True, is_search=True, alone=True),)
        last = dataclasses.replace(last, follows_prices=True)
    elif is_large(problem.users, problem.tones):
        last = dataclasses.replace(last, hops=True, is_large=True)
    elif goal.is_linear and problem.tones > 2 * problem.users and not is_exclusive(problem):
        last = dataclasses.replace(last, hops=True)
        if problem.min_rate is not None:  # Hops alone fall short of the optimum without targets.
            seeds = (Stage(ToneSearch(effort), True, is_search=True, alone=True),)
    return Stage(last, constrained, seeds, alone=True)


def _is_priced_by_station(goal: Goal, problem: Problem) -> bool:
    is_free = problem.min_rate is None and problem.max_tones is None
    return problem.orthogonal and is_free and goal.is_pooled


def _is_fdma(problem: Problem) -> bool:
    return problem.orthogonal and (problem.station is None or len(set(problem.station)) == 1)


def _is_water_filling(goal: Goal, problem: Problem) -> bool:
    """Whether `AssignmentSearch` finds an assignment's best powers: one price serves all links."""
    known = {"orthogonal", "max_tones", "min_rate", "station"}
    is_covered = problem.mask is None and set(constraints_of(problem)) <= known
    return is_covered and (goal.is_pooled or isinstance(goal, LeastPower))


def _local(goal: Goal, problem: Problem, **rule: Any) -> Stage:
    """`rule` is its stopping rule, if not the default."""
    constrained = bool(constraints_of(problem))
    if goal.is_linear and not constrained:
        return Stage(Priced(**rule), alone=problem.tones == 1 and problem.users > FEW_USERS)
    return Stage(InteriorPoint(goal=goal, **rule), constrained, alone=True)


def _gradient(method: Gradient, goal: Goal, problem: Problem) -> Stage:
    """Optax's steps know no constraint. They end in Newton's own, but only for a utility."""
    last = _local(goal, problem, tol=method.tol, max_steps=method.max_steps)
    if goal.is_linear or isinstance(goal, Utility):
        first = Stage(OptaxAscent(goal=goal, **vars(method)))
        return last._replace(seeds=(first,)) if constraints_of(problem) else first
    if method.polish_after is None:
        raise ValueError(
            f"Gradient(polish_after=None) takes only a utility, and not the goal {name_of(goal)}; "
            "set polish_after"
        )
    optax = OptaxAscent(
        goal=SumRate() if isinstance(goal, LeastPower) else goal,  # Its own would be silence.
        optimizer=method.optimizer,
        polish_after=None,
        tol=method.tol,
        max_steps=max(min(method.polish_after, method.max_steps), 1),
    )
    return last._replace(seeds=(Stage(optax),))


def _whole_bits(method: WholeBits, goal: Goal, problem: Problem) -> Stage:
    if isinstance(goal, LeastPower):
        bits = LeastPowerBits(effort=method.effort, goal=goal)
        stage = Stage(bits, constrained=True, seeds=(_auto(method.effort, goal, problem),))
    else:
        stage = _as_written(method, problem)
    return stage._replace(whole_bits=True, keeps_assignment=is_exclusive(problem))


def _as_written(method: Method, problem: Problem) -> Stage:
    def prerequisite(earlier: Method) -> Stage:
        honours_all = set(constraints_of(problem)) <= set(honoured_by(earlier))
        return stages_of(earlier, None, problem if honours_all else without_constraints(problem))

    seeds = tuple(map(prerequisite, method.prerequisites()))
    return Stage(method, bool(constraints_of(problem)), seeds)


def _is_concave_in_log_power(goal: Goal) -> bool:
    """On one tone, where every constraint is convex in the logarithms too."""
    return is_logarithmic(goal) or goal.is_minimum or isinstance(goal, LeastPower)
