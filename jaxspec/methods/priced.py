"""A local maximum under budgets and masks: `moves.pricing` and `kkt.newton` in turn.

The sweeps decide which powers are on, but converge only linearly. Newton's step ends it quickly.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerLane, PerUser, Power, own_weights
from jaxspec.kernels.method import Count, Done, Method, Start
from jaxspec.kkt.newton import Candidate, keep_unless_worse, newton_step
from jaxspec.kkt.stationarity import (
    Objective,
    local_weights,
    stationarity,
    utility_curvature,
)
from jaxspec.model.constraints import CONTINUOUS
from jaxspec.moves.pricing import priced_sweeps
from jaxspec.moves.starts import first_power
from jaxspec.moves.stopping import reachable, require_stopping_rule

# A sweep is cheaper than a Newton step, and a second one spares some of those.
SWEEPS_PER_STEP = 2
# A sweep climbs a utility's tangent and may overshoot, so these parts of its way are tried.
PARTS_OF_A_SWEEP = (1, 1 / 3, 1 / 10, 1 / 100)


class Ascent(NamedTuple):
    best: Candidate
    price: PerUser
    residual: PerLane


@dataclasses.dataclass(frozen=True, kw_only=True)
class Priced(Method):
    r"""Each user water-fills against its budget's price plus its interference price:

    .. math::
        S = \text{clip} \left( \frac{w}{\text{price} + \text{interference price}} - X,
        0, \text{mask} \right).

    A step is two such sweeps and a Newton step. The objective never falls, and the run ends at a
    KKT point, which need not be the best one. It starts as `IWFA` does, made feasible.

    It takes any `goal=`. For another than the sum-rate, or under constraints, it is an
    interior-point method. It never ends below a start that meets the targets. It refuses
    `max_tones` and `orthogonal`: only a search can choose who uses which tone.

    Attributes:
        tol: stop at this relative KKT residual.
    """

    tol: float = 1e-11
    max_steps: int = 300

    solves = "kkt"
    unrolls = False
    honours = CONTINUOUS
    typical_steps = 12
    traced_settings = ("tol", "max_steps")

    def __post_init__(self) -> None:
        require_stopping_rule(self.tol, self.max_steps)

    def start(self, block: Block, given: Start) -> Ascent:
        power = block.clip(first_power(block, given))
        return begin_ascent(block, power, block.weighted_sum_rate(power))

    def step(self, block: Block, state: Ascent, count: Count) -> tuple[Ascent, Done]:
        state = ascend(block, state)
        return state, state.residual <= reachable(self.tol, state.residual, 64)

    def finish(self, block: Block, state: Ascent) -> Power:
        return state.best.power

    def observe(self, block: Block, state: Ascent) -> dict[str, Array]:
        return {"kkt_residual": state.residual}


def begin_ascent(block: Block, power: Power, value: PerLane) -> Ascent:
    return Ascent(Candidate(power, value), jnp.zeros_like(block.budget), jnp.ones_like(value))


def ascend(block: Block, state: Ascent, objective: Objective | None = None) -> Ascent:
    """Two sweeps and a Newton step, on `objective` or else on the weighted sum-rate."""
    if objective is not None:
        return _ascend_curved(block, state, objective)
    weights = own_weights(block)
    power, price = priced_sweeps(block, state.best.power, weights, state.price, SWEEPS_PER_STEP)
    swept = keep_unless_worse(state.best, Candidate(power, block.weighted_sum_rate(power)), 16)
    kkt = stationarity(block, swept.power, weights)
    best = newton_step(block, swept, weights, kkt, block.weighted_sum_rate)
    return Ascent(best, price, kkt.residual)


def _ascend_curved(block: Block, state: Ascent, objective: Objective) -> Ascent:
    """One sweep at the objective's present gradient, and a Newton step with its Hessian."""
    old, value = state.best
    rates = block.rates(old)
    weights = local_weights(objective, block, rates)
    # Rounding is judged relative to a value, so shift the utility away from zero.
    offset = 2 * abs(value) + lanes.total(abs(weights) * rates)

    def value_of(power: Power) -> PerLane:
        return objective(block, block.rates(power)) + offset

    target, price = priced_sweeps(block, old, weights, state.price, 1)

    def attempt(best: Candidate, part: Array) -> tuple[Candidate, None]:
        power = part * target + (1 - part) * old
        return keep_unless_worse(best, Candidate(power, value_of(power))), None

    parts = jnp.array(PARTS_OF_A_SWEEP, old.dtype)
    swept = jax.lax.scan(attempt, Candidate(old, value + offset), parts)[0]
    weights = local_weights(objective, block, block.rates(swept.power))
    kkt = stationarity(block, swept.power, weights)
    curvature = utility_curvature(objective, block, swept.power, kkt.marginals.interference)
    power, value = newton_step(block, swept, weights, kkt, value_of, curvature)
    return Ascent(Candidate(power, value - offset), price, kkt.residual)
