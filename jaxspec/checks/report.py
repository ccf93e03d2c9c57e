"""`check`: is an allocation a local maximum, and if not, which way is up?"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxspec.batching.entry import broadcast_rows
from jaxspec.checks.dispatch import Inputs, dispatch
from jaxspec.checks.feasibility import Tolerances
from jaxspec.checks.judgement import judge
from jaxspec.checks.lagrangian import dense_hessian
from jaxspec.checks.verdicts import Report
from jaxspec.driver.baselines import goal_values
from jaxspec.goals.goal import Goal
from jaxspec.goals.names import OWN, GoalLike, as_goal
from jaxspec.kernels.constraints import tolerance
from jaxspec.kernels.targets import accuracy
from jaxspec.model import validation as v
from jaxspec.model.problem import PowerLike, Problem, with_power
from jaxspec.model.public import public
from jaxspec.model.residue import feasible_residue
from jaxspec.model.solution import Solution
from jaxspec.model.tensors import on_host, precision_of

#: Interior-point solvers leave about this share of a budget, or less, in place of zero.
ZERO_TOL = 1e-10

# A solver that compares values finds a maximum to the square root of the precision. These leave
# some room above that.
_TOL_FLOAT64, _TOL_FLOAT32 = 1e-6, 1e-3
# Two values of a goal agree to within this share, in either precision.
_SAME_OBJECTIVE = 1e-4
_TOLERANCE = v.Rule(lambda x: (x > 0) & (x < 1), "use a relative tolerance above 0 and below 1")
_SHARE = v.Rule(lambda x: (x >= 0) & (x < 1), "use a share of the budget, from 0 to below 1")


@public
def check(
    problem: Problem,
    power: PowerLike,
    *,
    goal: GoalLike | None = None,
    tol: float | None = None,
    zero_tol: float = ZERO_TOL,
) -> Report:
    """Test `power`, from any solver, against the first and second order conditions.

    It works under `jit` and `vmap`, in time and memory linear in the tones. The conditions are
    those of the whole problem, with all its constraints and any self-interference.

    Under `max_tones` or `orthogonal` it judges the powers for the given assignment: no tone changes
    hands. A power that is off counts only if it could be switched on without breaking a rule.

    Args:
        power: `[..., N, K]`; its batch broadcasts with the problem's.
        goal: what was maximised: a name from `jaxspec.goals`, a utility or a `Goal`. By default
            it is a solution's own, and else the weighted sum-rate. Apart from "max-min", it must
            be twice differentiable.
        tol: the largest `kkt_residual` that counts as stationary. The default is 1e-6 for powers
            in float64, and 1e-3 in float32. If given, it is also the share by which a target may
            be missed.
        zero_tol: a power up to this share of its user's budget may be read as zero, but only if
            that changes no user's rate by more than `sqrt(zero_tol)` of it. Pass 0 to take every
            power as it is.

    >>> from jaxspec import Verdict
    >>> problem = Problem([[1.0], [4.0]], [[[1.0]], [[1.0]]], budget=5.0)
    >>> Verdict(int(check(problem, [[4.0], [1.0]]).verdict)).name
    'LOCAL_MAXIMUM'
    """
    return dispatch(judge, *_validated(problem, power, goal, tol, zero_tol))


@public
def lagrangian_hessian(
    problem: Problem,
    power: PowerLike,
    *,
    goal: GoalLike | None = None,
    tol: float | None = None,
    zero_tol: float = ZERO_TOL,
) -> Float[Array, "*batch N K N K"]:
    """The Lagrangian's second derivatives by the powers, with the multipliers that `check` finds.

    The Lagrangian is the goal, plus each multiplier times its constraint's slack. A target's slack
    and a cap's are in nats. For "max-min" it is the rates, weighted by the level's multipliers. The
    arguments are those of `check`, which never builds this whole matrix.

    >>> problem = Problem([[1.0]], [[[1.0]]], budget=10.0, min_rate=jnp.log(4))
    >>> round(float(lagrangian_hessian(problem, [[3.0]], goal="least-power").sum()), 4)  # -4 / 16
    -0.25
    """
    chosen, inputs = _validated(problem, power, goal, tol, zero_tol)
    return dispatch(dense_hessian, chosen, inputs, (problem.tones * problem.users) ** 2)


def _validated(
    problem: Problem, power: PowerLike, goal: GoalLike | None, tol: float | None, zero_tol: float
) -> tuple[Goal, Inputs]:
    precision, power = precision_of(power), on_host(power)
    solution = power if goal is None and isinstance(power, Solution) else None
    negligible = _setting("zero_tol", zero_tol, _SHARE)
    residue = feasible_residue(precision) * (negligible > 0)  # At 0 every power is taken as it is.
    problem, power = with_power(problem, power, rule=v.FINITE, residue=residue)
    if 0 in problem.batch_shape:
        raise ValueError(
            f"the batch shape {problem.batch_shape} is empty; pass at least one channel"
        )
    chosen = (_goal_of(solution) if goal is None else as_goal(goal)).for_problem(problem)
    if solution is not None and v.is_traced(solution.objective):
        power = _unless_mislabelled(power, solution, chosen, problem)
    default = _TOL_FLOAT64 if precision == jnp.float64 else _TOL_FLOAT32
    limit_tol, finest = (v.as_values("tol", x(precision)) for x in (tolerance, accuracy))
    settings = Tolerances(
        tol=_setting("tol", default if tol is None else tol, _TOLERANCE),
        zero_tol=negligible,
        limit_tol=limit_tol,
        # No `tol` asks more of a target than the solvers aim at.
        target_tol=limit_tol if tol is None else v.as_values("tol", tol).clip(finest),
        accuracy=finest,
    )
    batch = problem.batch_shape
    tolerances = jax.tree.map(lambda x: broadcast_rows(x.astype(power.dtype), batch), settings)
    inputs = Inputs(problem, power, tolerances)
    return chosen, jax.lax.stop_gradient(inputs) if v.is_traced(inputs) else inputs


def _goal_of(solution: Solution | None) -> Goal:
    name = "sum-rate" if solution is None or solution.goal is None else solution.goal
    if name.startswith(OWN):
        raise ValueError(
            f"the solution is for {name}, of which it keeps only the name; pass that goal as goal="
        )
    return as_goal(name)


def _unless_mislabelled(power: Array, solution: Solution, goal: Goal, problem: Problem) -> Array:
    """NaN where the solution's objective is not this goal's.

    Solutions of all goals have one structure, so that they stack. A compiled function therefore
    keeps the name of the first one that it was given.
    """
    rates = jnp.broadcast_to(solution.rates, problem.budget.shape)
    found = goal_values(goal, problem, rates, power)
    agrees = jnp.isclose(found, solution.objective, _SAME_OBJECTIVE, 0)
    return jnp.where(agrees[..., None, None], power, jnp.nan)


def _setting(name: str, value: float, rule: v.Rule) -> v.Values:
    number = v.as_values(name, value)
    if number.shape != ():
        raise ValueError(f"{name} has shape {number.shape}; it must be one number")
    v.require(name, number, rule)
    return number
