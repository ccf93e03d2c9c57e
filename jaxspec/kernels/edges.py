"""Derivatives by an input that is zero, and can only rise: those from above.

A bound of zero holds its powers at zero. Its first bit goes to the power that gains most from it,
and a user's first nat comes from the tone on which that costs least. But a gain or a weight that
leaves zero may switch a link on at once, and then there is no derivative.

`surplus` is that of `Conditions`.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxspec.kernels import lanes
from jaxspec.kernels.assignment import vacant
from jaxspec.kernels.block import Block, PerUser, Power, PowerFlags, own_weights
from jaxspec.kernels.constraints import power_limits
from jaxspec.kernels.limits import is_filled, is_pinned, row_limits
from jaxspec.kernels.targets import accuracy, meets_targets, targets_of


def first_powers(block: Block, change: Block, power: Power, surplus: Power) -> Power:
    """The change in the powers that a bound of zero holds. Those that tie share it."""
    wants = _may_rise(block, power) & (_count_closed(block) == 1) & (surplus > 0)
    first = jnp.zeros_like(power)
    if change.mask is not None:
        first = jnp.where(wants & (block.mask == 0), change.mask, 0)
    for limit, raised in zip(power_limits(block), power_limits(change), strict=True):
        units = jnp.eye(len(limit.bound), dtype=power.dtype)[..., None]
        cost = jax.vmap(limit.price, out_axes=1)(units)
        takes = wants[:, None] & (cost > 0) & (limit.bound == 0)[:, None]
        share = _shares_of_best(takes, lanes.divide(surplus[:, None], cost), (0, 2))
        first += (
            lanes.divide(share, cost) * jnp.where(limit.bound == 0, raised.bound, 0)[:, None]
        ).sum(1)
    return first


def first_nats(block: Block, asked: PerUser, power: Power, surplus: Power) -> Power:
    """The change in the powers of the silent users with no target, if they are `asked` for more."""
    takes = _is_open(block, power) & (block.noise < jnp.inf) & _is_idle(block, power)[:, None]
    per_nat = jnp.where(takes, block.interference(power), 0)
    return _shares_of_best(takes, surplus * per_nat, (1,)) * per_nat * asked[:, None]


def unknown_entries(
    block: Block, gain: Power, power: Power, surplus: Power, weighs_linearly: bool
) -> list[Float[Array, "... lanes"]]:
    """The inputs, with zero in place of each entry by which the derivative is known.

    Args:
        gain: 1, or a link's direct gain where that is zero: see `block.with_zero_gains`.
        weighs_linearly: whether a small weight makes a silent user's first nat worth little.
    """
    given, is_unknown = block.constraints, jnp.isnan(surplus).any((0, 1))
    is_open = _is_open(block, power)
    may_jump, hears = is_open & ~(surplus < 0), block.noise < jnp.inf
    counts, is_idle = (own_weights(block) > 0) | (targets_of(block) > 0), _is_idle(block, power)
    is_held = False if given.min_power is None else power > 0  # even on a tone with no gain
    bounds = block.budget, block.mask, given.station_budget, given.limit
    pairs: list[tuple[Array | None, Array | bool]] = [(x, is_unknown) for x in bounds]
    pairs += [
        (given.max_sinr, True),
        (gain, (may_jump & counts[:, None]) | is_held),
        (block.weights, is_idle & ((may_jump & hears).any(1) | (not weighs_linearly))),
    ]
    if given.limit is not None:
        pairs.append((given.limit_gains, (given.limit == 0)[:, None] & (power > 0)[:, None]))
    if given.min_rate is not None:
        missed = ~meets_targets(block, block.rates(power), accuracy(power.dtype))
        has_price = (is_open & hears).any(1) & ~(may_jump & hears).any(1)
        pairs.append((given.min_rate, is_idle & (missed | ~has_price)))
    entries = [jnp.where((x == 0) & unknown, x, 0) for x, unknown in pairs if x is not None]
    return entries + at_filled_limits(block)


def at_filled_limits(block: Block) -> list[Float[Array, "... lanes"]]:
    """The entries that make up a limit which the floors fill. Either way, a change frees powers
    at once or leaves none that are feasible. The other entries are zero."""
    given = block.constraints
    if given.min_power is None or given.is_exclusive:
        return []
    filled = [jnp.where(is_filled(x, given.min_power), x.bound, 0) for x in row_limits(block)]
    pinned = jnp.asarray(is_pinned(block))
    gains = [] if given.limit_gains is None else [jnp.where(pinned[:, None], given.limit_gains, 0)]
    return [jnp.where(pinned, given.min_power, 0), *filled, *gains]


def _is_idle(block: Block, power: Power) -> Bool[Array, "K lanes"]:
    return ~(power > 0).any(1) & (targets_of(block) == 0)


def _is_open(block: Block, power: Power) -> PowerFlags:
    return _may_rise(block, power) & (_count_closed(block) == 0)


def _may_rise(block: Block, power: Power) -> PowerFlags:
    free, cap = vacant(block.constraints, power > 0), block.constraints.max_sinr
    return free if cap is None else free & (cap > 0)


def _count_closed(block: Block) -> Array:
    """How many bounds of zero hold each power."""
    block = jax.tree.map(jnp.sign, jax.lax.stop_gradient(block))
    count = sum(limit.price(1 - limit.bound) for limit in power_limits(block))
    return count + (jnp.zeros_like(block.noise) if block.mask is None else 1 - block.mask)


def _shares_of_best(among: Array, worth: Array, axes: tuple[int, ...]) -> Array:
    best = among & (worth == jnp.where(among, worth, -jnp.inf).max(axes, keepdims=True))
    return best / jnp.maximum(best.sum(axes, worth.dtype, keepdims=True), 1)
