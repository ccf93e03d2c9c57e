"""`check`: is an allocation a local maximum, and if not, which way is up?"""

import jax
import jax.numpy as jnp

from jaxspec.batching.entry import broadcast_rows, is_at_hand
from jaxspec.checks.batched.entry import check_batched
from jaxspec.checks.host.entry import check_on_host
from jaxspec.checks.verdicts import Report
from jaxspec.goals.names import GoalLike, as_goal
from jaxspec.kernels.constraints import tolerance
from jaxspec.kernels.targets import accuracy
from jaxspec.model import validation as v
from jaxspec.model.constraints import constraints_of
from jaxspec.model.problem import PowerLike, Problem, with_power
from jaxspec.model.public import public
from jaxspec.model.residue import feasible_residue

#: Interior-point solvers leave about this share of a budget, or less, in place of zero.
ZERO_TOL = 1e-10

# A solver that compares values finds a maximum to the square root of the precision. These leave
# some room above that.
_TOL_FLOAT64, _TOL_FLOAT32 = 1e-6, 1e-3
# Up to this many crosstalk entries take less time to check than their code takes to optimise.
_BRIEF_ENTRIES = 2**18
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
            it is the weighted sum-rate. Apart from "max-min", it must be twice differentiable.
        tol: the largest `kkt_residual` that counts as stationary. The default is 1e-6 in float64
            and 1e-3 in float32. If given, it is also the share by which a target may be missed.
        zero_tol: a power up to this share of its user's budget may be read as zero, but only if
            that changes no user's rate by more than `sqrt(zero_tol)` of it. Pass 0 to take every
            power as it is.

    >>> from jaxspec import Verdict
    >>> problem = Problem([[1.0], [4.0]], [[[1.0]], [[1.0]]], budget=5.0)
    >>> Verdict(int(check(problem, [[4.0], [1.0]]).verdict)).name
    'LOCAL_MAXIMUM'
    """
    # With a `zero_tol` of 0 every power is taken as it is.
    residue = feasible_residue() * (_setting("zero_tol", zero_tol, _SHARE) > 0)
    problem, power = with_power(problem, power, rule=v.FINITE, residue=residue)
    if 0 in problem.batch_shape:
        raise ValueError(
            f"the batch shape {problem.batch_shape} is empty; pass at least one channel"
        )
    chosen = as_goal("sum-rate" if goal is None else goal).for_problem(problem)
    target_tol = tolerance(power.dtype) if tol is None else tol
    if tol is None:
        tol = _TOL_FLOAT64 if power.dtype == jnp.float64 else _TOL_FLOAT32
    batch = problem.batch_shape
    tolerances = _setting("tol", tol, _TOLERANCE), _setting("zero_tol", zero_tol, _SHARE)
    rows = problem, power, *(broadcast_rows(x.astype(power.dtype), batch) for x in tolerances)
    if v.is_traced(rows):
        rows = jax.lax.stop_gradient(rows)
    brief = problem.crosstalk.size <= _BRIEF_ENTRIES and is_at_hand(rows)
    if not (constraints_of(problem) or chosen.uses_power or chosen.is_minimum):
        return check_batched(chosen, rows, brief)
    # No `tol` asks more of a target than the solvers aim at.
    share = v.as_values("tol", target_tol).clip(accuracy(power.dtype)).astype(power.dtype)
    share = jax.lax.stop_gradient(share) if v.is_traced(share) else share
    return check_on_host(chosen, (*rows, broadcast_rows(share, batch)), brief)


def _setting(name: str, value: float, rule: v.Rule) -> v.Values:
    number = v.as_values(name, value)
    if number.shape != ():
        raise ValueError(f"{name} has shape {number.shape}; it must be one number")
    v.require(name, number, rule)
    return number
