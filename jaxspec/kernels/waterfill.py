"""Exact water-filling.

    maximise  sum of ln(1 + p / noise)    subject to  sum of p = budget  and  0 <= p <= cap

has the answer p = clip(level - noise, 0, cap). A tone strictly between its bounds is called wet.
The level comes from pegging, or variable fixing, in finitely many passes (see Patriksson, "A survey
on the continuous nonlinear resource allocation problem"). The usual sort of the tones is avoided,
because a sort along a short axis does not vectorise.

On an accelerator each pass would wait for the host. With few tones it instead tries every level at
which a tone meets a bound, all at once.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxspec.kernels import lanes
from jaxspec.kernels.curve import link_rate, sinr_of_rate
from jaxspec.machine import on_cpu
from jaxspec.model import validation as v
from jaxspec.model.plausibility import broadcast_batches
from jaxspec.model.public import public

Tones = Float[Array, "N ..."]
Level = Float[Array, "..."]

# Trying every level costs the square of this. A pass costs a few kernels and a wait.
FEW_TONES = 32


@public
def water_fill(
    noise: ArrayLike, budget: ArrayLike, mask: ArrayLike | None = None
) -> Float[Array, "*batch N"]:
    r"""One user's best powers, at the water level that spends `budget`.

    .. math:: p_n = \min(\max(\text{level} - \text{noise}_n, 0), \text{mask}_n)

    The level is exact, found in finitely many steps, and the result is differentiable. A tone
    with infinite noise gets nothing. Under `jit`, bad values give NaN in their row.

    Args:
        noise: `[..., N]`, noise plus interference over the direct gain.
        budget: `[...]`, the total power.
        mask: `[..., N]` or one number, a cap on each power.

    >>> water_fill([1.0, 4.0, 6.0, 3.0], 10.0).tolist()
    [5.0, 2.0, 0.0, 3.0]
    """
    values, total = v.as_values("noise", noise), v.as_values("budget", budget)
    if values.ndim == 0 or values.shape[-1] == 0:
        raise ValueError(f"noise has shape {values.shape}; it must be [..., tone], with a tone")
    v.require("noise", values, v.CAP)
    v.require("budget", total, v.NON_NEGATIVE)
    batches = {"noise": values.shape[:-1], "budget": total.shape}
    cap = None
    if mask is not None:
        cap = v.as_values("mask", mask)
        batches["mask"] = v.require_trailing("mask", cap, values.shape[-1:], "tone")
        v.require("mask", cap, v.CAP)
    shape = broadcast_batches(**batches) + values.shape[-1:]
    return _water_fill(
        jnp.broadcast_to(v.to_device("noise", values), shape),
        jnp.broadcast_to(v.to_device("budget", total), shape[:-1]),
        None if cap is None else jnp.broadcast_to(v.to_device("mask", cap), shape),
    )


@jax.jit
def _water_fill(
    noise: Float[Array, "*batch N"],
    budget: Float[Array, "*batch"],
    mask: Float[Array, "*batch N"] | None,
) -> Float[Array, "*batch N"]:
    valid = v.CAP.accepts(noise).all(-1) & v.NON_NEGATIVE.accepts(budget)
    if mask is not None:
        valid &= v.CAP.accepts(mask).all(-1)
        mask = jnp.moveaxis(mask, -1, 0)
    power = fill(jnp.moveaxis(noise, -1, 0), budget, mask)[0]
    return jnp.where(valid[..., None], jnp.moveaxis(power, 0, -1), jnp.nan)


def fill(noise: Tones, budget: Level, cap: Tones | None = None) -> tuple[Tones, Level]:
    """Water-fill along the first axis. Returns the powers and the level.

    The level is infinite where the budget cannot be spent.
    """
    height, base = _heights(noise if cap is None else jnp.where(cap > 0, noise, jnp.inf))
    frozen = jax.lax.stop_gradient((height, budget))
    if cap is None:
        # The lowest tone is at height zero, so the level cannot be above the budget.
        wet = frozen[0] <= _level_without_caps(*frozen, frozen[1])
        level = _mean_level(height, budget, wet)
        power = jnp.where(wet & (level >= height), level - height, 0)
    else:
        wet, full = _peg_to_bounds(*frozen, jax.lax.stop_gradient(cap))
        held = jnp.where(full, cap, 0)
        level = _mean_level(height, budget - lanes.total(held), wet)
        power = jnp.where(wet & (level >= height), jnp.minimum(level - height, cap), held)
    return power, jnp.where(lanes.largest(wet), level + base, jnp.inf)


@jax.custom_jvp
def refill(noise: Tones, budget: Level, cap: Tones | None, was_wet: Bool[Array, "N ..."]) -> Tones:
    """The powers of `fill`, found sooner if about the same tones are wet."""
    if cap is not None:
        return fill(noise, budget, cap)[0]
    height = _heights(noise)[0]
    # Spending the budget on any set of tones gives a level that is too high, or right.
    guess = jnp.minimum(_mean_level(height, budget, was_wet), budget)
    depth = _level_without_caps(height, budget, guess) - height
    return jnp.where(depth > 0, depth, 0)


refill.defjvp(lambda point, change: jax.jvp(lambda *x: fill(*x)[0], point[:3], change[:3]))


def fill_users(
    noise: Float[Array, "K N ..."],
    budget: Float[Array, "K ..."],
    cap: Float[Array, "K N ..."] | None = None,
) -> tuple[Float[Array, "K N ..."], Float[Array, "K ..."]]:
    """`fill` for every user at once, in the solvers' layout."""
    power, level = fill(noise.swapaxes(0, 1), budget, None if cap is None else cap.swapaxes(0, 1))
    return lanes.stored(power.swapaxes(0, 1)), level


def fill_rates(
    noise: Float[Array, "K N ..."], target: Float[Array, "K ..."], cap: Float[Array, "K N ..."]
) -> Float[Array, "K N ..."]:
    """The least powers under `cap` that give each user its `target`: margin-adaptive loading.

    A wet tone's rate is ln(level) - ln(noise), so this is water-filling in the logarithms.
    """
    rates = fill_users(jnp.log(noise), target, link_rate(cap, noise))[0]
    return jnp.where(rates > 0, noise * sinr_of_rate(rates), 0)


def _heights(noise: Tones) -> tuple[Tones, Level]:
    """Heights above the lowest noise keep their digits when the budget is far below the noise."""
    lowest = jax.lax.stop_gradient(lanes.smallest(noise))
    base = jnp.where(lowest < jnp.inf, lowest, 0)
    return lanes.stored(noise - base), base


def _mean_level(height: Tones, budget: Level, wet: Bool[Array, "N ..."]) -> Level:
    """The level that spends `budget` if exactly the `wet` tones are under water."""
    count = lanes.total(wet.astype(height.dtype))
    return (budget + lanes.total(jnp.where(wet, height, 0))) / jnp.maximum(count, 1)


def _tries_every_level(height: Tones) -> bool:
    return len(height) <= FEW_TONES and not on_cpu()


def _level_without_caps(height: Tones, budget: Level, above: Level) -> Level:
    """Drop the tones above the level until none is left. The level only falls, so this ends."""
    if _tries_every_level(height):
        levels = _mean_level(height[:, None], budget, height[:, None] <= height)
        return jnp.minimum(lanes.smallest(levels), above)

    def lower(carry: tuple[Level, Array]) -> tuple[Level, Array]:
        level = carry[0]
        new = _mean_level(height, budget, height <= level)
        return jnp.where(new < level, new, level), lanes.some(new < level)

    return jax.lax.while_loop(lambda carry: carry[1], lower, (above, jnp.asarray(True)))[0]


def _peg_to_bounds(
    height: Tones, budget: Level, cap: Tones
) -> tuple[Bool[Array, "N ..."], Bool[Array, "N ..."]]:
    """Which tones are between their bounds, and which at their cap.

    Each pass ignores the bounds, and pegs whichever side is violated more in total: those tones
    are at that bound in the solution too (Bitran and Hax's variable fixing).
    """
    if _tries_every_level(height):

        def spent_at(depth: Tones) -> Tones:
            """For each tone, the power spent when the level is `depth` above it."""
            return lanes.total(jnp.clip(height - height[:, None] + depth, 0, cap[:, None]))

        usable = height < jnp.inf
        full = usable & (spent_at(cap) < budget)
        return usable & ~full & ((spent_at(jnp.zeros_like(cap)) < budget) | (height == 0)), full

    def peg(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        wet, full, _ = carry
        depth = _mean_level(height, budget - lanes.total(jnp.where(full, cap, 0)), wet) - height
        under, over = wet & (depth < 0), wet & (depth > cap)
        shortfall = lanes.total(jnp.where(under, -depth, 0))
        excess = lanes.total(jnp.where(over, depth - cap, 0))
        pegged = jnp.where(excess > shortfall, over, under)
        return wet & ~pegged, full | (pegged & over), lanes.some(pegged)

    wet = height < jnp.inf
    start = (wet, jnp.zeros_like(wet), jnp.asarray(True))
    return jax.lax.while_loop(lambda carry: carry[2], peg, start)[:2]
