"""The `Conditions` that `Method.solves` names, differentiated on the active set.

The powers on a bound stay on it, and the spent budgets stay spent. The tangent of those powers is
known at once, and is called `forced`.
"""

import jax
import jax.numpy as jnp

from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerLane, PerUser, Power, PowerFlags, own_weights, relaxed
from jaxspec.kernels.conditions import Answer, Conditions, Parameters, nearly
from jaxspec.kernels.curve import over, water_level
from jaxspec.kernels.edges import first_powers
from jaxspec.kernels.marginals import marginals, relative_hessian
from jaxspec.kernels.method import Method
from jaxspec.kernels.targets import LaneFlags
from jaxspec.kkt.bordered import BorderedSystem
from jaxspec.kkt.stationarity import (
    Stationarity,
    below_mask,
    is_spent,
    local_weights,
    stationarity,
    utility_curvature,
)
from jaxspec.model.constraints import constraints_of
from jaxspec.model.problem import Problem
from jaxspec.moves.capping import plain_cap
from jaxspec.moves.response import respond_at_once


class Stationary(Conditions):
    """The gradient equals the price on the free powers, and tight budgets are spent."""

    def hold(self, given: Parameters, at: Answer, info: None) -> LaneFlags:
        return _stationarity(given, at.power).residual <= nearly(at.power)

    def surplus(self, given: Parameters, at: Answer) -> Power:
        return _surplus(given.block, _stationarity(given, at.power))

    def answer_change(self, given: Parameters, change: Parameters, at: Answer) -> Answer:
        unit, given, change, power = _normalised_by_budget(given, change, at.power)
        block, method, kkt = given.block, given.method, _stationarity(given, power)

        def gradient(given: Parameters, power: Power) -> Power:
            return marginals(given.block, power, _weights(given, power)).gradient

        forced = _forced_change(block, change.block, power, _surplus(block, kkt))
        gradient_change = jax.jvp(gradient, (given, power), (change, forced))[1]
        curvature, interference = None, kkt.marginals.interference
        if not method.is_linear():
            curvature = utility_curvature(method.objective, block, power, interference)
        # The unknowns are relative changes, in which the Hessian's entries are all of order one.
        hessian = relative_hessian(block, power, interference, _weights(given, power)).blocks()
        system = BorderedSystem(hessian, power, kkt.free, curvature)
        spare = change.block.budget - lanes.total(forced, 1)
        moved = forced + power * system.solve(-power * gradient_change, spare, kkt.active)
        return Answer(moved * unit[:, None])

    def is_optimum(self, given: Parameters, at: Answer) -> bool:
        return True

    def optimum_change(self, given: Parameters, change: Parameters, at: Answer) -> PerLane:
        def objective(given: Parameters, power: Power) -> PerLane:
            return given.method.objective(given.block, given.block.rates(power))

        _, given, change, power = _normalised_by_budget(given, change, at.power)
        kkt = _stationarity(given, power)
        forced = _forced_change(given.block, change.block, power, _surplus(given.block, kkt))
        spare = change.block.budget - lanes.total(forced, 1)
        direct = jax.jvp(objective, (given, power), (change, forced))[1]
        return direct + lanes.total(jnp.where(kkt.active, kkt.price, 0) * spare)


class OnAssignment(Conditions):
    """Each user water-fills the tones that it was given, and a small change gives it the same."""

    def answer_change(self, given: Parameters, change: Parameters, at: Answer) -> Answer:
        """Power plus interference stays level on a user's filled tones."""
        unit, given, change, power = _normalised_by_budget(given, change, at.power)
        surplus = self.surplus(given, Answer(power))
        forced = _forced_change(given.block, change.block, power, surplus)
        moved = _level_change(given.block, change.block, power, forced, given.method.is_fdma)
        return Answer((forced + moved) * unit[:, None])


class WaterFilling(OnAssignment):
    """Each user water-fills against the others."""

    def hold(self, given: Parameters, at: Answer, info: None) -> LaneFlags:
        block = given.block
        mask = jnp.where(at.power > 0, jnp.inf if block.mask is None else block.mask, 0)
        moved = abs(respond_at_once(block._replace(mask=mask), at.power) - at.power)
        # `IWFA`'s default tolerance must pass, with room for a response that overshoots.
        return (moved <= 4 * nearly(moved) * block.budget[:, None]).all((0, 1))

    def surplus(self, given: Parameters, at: Answer) -> Power:
        block, power = given.block, at.power
        others, own = relaxed(block).interference(power), block.constraints.self_interference
        levels = water_level(power, others, 0 if own is None else own)
        price = lanes.divide(is_spent(block, power), jnp.where(power > 0, levels, 0).max(1))
        return jnp.where((own_weights(block) > 0)[:, None], over(1, others) - price[:, None], 0)


#: What `Method.solves` may name, and the constraints that each allows for.
NAMED: dict[str, tuple[Conditions, set[str]]] = {
    "kkt": (Stationary(), {"self_interference"}),
    "water-filling": (WaterFilling(), {"self_interference", "max_sinr"}),
    "assignment": (OnAssignment(), {"self_interference", "max_sinr", "orthogonal", "max_tones"}),
}


def conditions_of(method: Method, problem: Problem) -> Conditions | None:
    """What the method's answer meets on this problem, if that is known."""
    if method.solves is None or isinstance(method.solves, Conditions):
        return method.solves
    if method.solves not in NAMED:
        raise ValueError(
            f"{type(method).__name__}.solves is {method.solves!r}; choose from "
            f"{', '.join(NAMED)}, or leave it out"
        )
    conditions, known = NAMED[method.solves]
    return conditions if set(constraints_of(problem)) <= known else None


def _weights(given: Parameters, power: Power) -> PerUser:
    return local_weights(given.method.objective, given.block, given.block.rates(power))


def _stationarity(given: Parameters, power: Power) -> Stationarity:
    return stationarity(given.block, power, _weights(given, power))


def _surplus(block: Block, kkt: Stationarity) -> Power:
    return kkt.marginals.gradient - jnp.where(block.budget > 0, kkt.price, 0)[:, None]


def _forced_change(block: Block, change: Block, power: Power, surplus: Power) -> Power:
    """The change in the powers on a bound. One that presses against its mask follows that."""
    first = first_powers(block, change, power, surplus)
    if change.mask is None:
        return first
    return jnp.where((power > 0) & ~below_mask(block, power), change.mask, first)


def _level_change(block: Block, change: Block, power: Power, forced: Power, is_fdma: bool) -> Power:
    """The change in the powers between their bounds."""
    filled = (power > 0) & below_mask(block, power)
    spare = change.budget - lanes.total(forced, 1)
    if block.constraints.max_sinr is not None or block.constraints.self_interference is not None:
        return _response_change(block, change, power, filled, forced)
    if is_fdma or block.tones == 1:  # The others then do not move a user's level.
        raised = jnp.where(filled, change.noise, 0)
        count = lanes.total(filled.astype(power.dtype), 1)
        level = lanes.divide(spare + lanes.total(raised, 1), count)
        return jnp.where(filled, level[:, None] - raised, 0)
    raised = jax.jvp(Block.interference, (block, power), (change, forced))[1]
    blocks = block.crosstalk.swapaxes(0, 1) + lanes.identity(block.crosstalk)
    system = BorderedSystem(blocks, jnp.ones_like(power), filled)
    return system.solve(-raised, spare, lanes.largest(filled, 1))


def _response_change(
    block: Block, change: Block, power: Power, moving: PowerFlags, forced: Power
) -> Power:
    """Of the `moving` powers, those at the cap keep S = cap * X, and the others their user's level.

    X is the interference from the others.
    """
    others, capped = relaxed(block), jnp.zeros_like(moving)
    if (cap := plain_cap(block)) is not None:
        # IWFA stops within a tolerance of the cap. One more response lands on it, but for rounding.
        at_cap = cap * others.interference(power) * (1 - 4 * jnp.finfo(power.dtype).eps)
        capped = moving & (respond_at_once(block, power) >= at_cap)

    def kept(block: Block, power: Power, interference: Power) -> Power:
        given, interference = block.constraints, jnp.where(moving, interference, 1)
        own = 0 if given.self_interference is None else given.self_interference
        level = water_level(power, interference, own)
        if given.max_sinr is None:
            return level
        over = power - jnp.where(capped, given.max_sinr, 0) * (interference + own * power)
        return jnp.where(capped, over, level)

    def with_interference(block: Block, power: Power) -> Power:
        return kept(block, power, relaxed(block).interference(power))

    slopes = jax.grad(lambda *x: kept(block, *x).sum(), (0, 1))(power, others.interference(power))
    blocks = others.crosstalk.swapaxes(0, 1) * slopes[1][:, None]
    blocks += lanes.identity(blocks) * slopes[0][:, None]
    filled = moving & ~capped
    system = BorderedSystem(blocks, jnp.ones_like(power), moving, None, filled)
    raised = jax.jvp(with_interference, (block, power), (change, forced))[1]
    return system.solve(-raised, change.budget - lanes.total(forced, 1), lanes.largest(filled, 1))


def _normalised_by_budget(
    given: Parameters, change: Parameters, power: Power
) -> tuple[PerUser, Parameters, Parameters, Power]:
    """Measure each user's power in its own budget: derivatives square it, in float32 too."""
    unit = jax.lax.stop_gradient(given.block.budget)
    unit = jnp.where(unit > 0, unit, lanes.largest(unit))
    unit = jnp.where(unit > 0, unit, 1)
    per_unit = 1 / unit[:, None]

    def rescale(x: Block) -> Block:
        return x._replace(
            noise=x.noise * per_unit,
            crosstalk=x.crosstalk * (unit[:, None] / unit)[:, :, None],
            budget=x.budget / unit,
            mask=None if x.mask is None else x.mask * per_unit,
        )

    return unit, given.on(rescale(given.block)), change.on(rescale(change.block)), power * per_unit
