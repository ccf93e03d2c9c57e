"""The baseline with no power control."""

import dataclasses

import jax
import jax.numpy as jnp

from jaxspec.kernels import lanes
from jaxspec.kernels.assignment import groups_of, over_group, strongest
from jaxspec.kernels.block import Block, Power
from jaxspec.kernels.folding import received
from jaxspec.kernels.limits import tone_caps, usable_noise
from jaxspec.kernels.method import Method, Start


@dataclasses.dataclass(frozen=True)
class EqualPower(Method):
    """Spread each budget equally over the tones. A link of weight zero stays silent.

    Under `orthogonal`, each tone goes to the station's link with the best weighted rate, while the
    other stations send on every tone. It gets its tone's share of the station's budget, or of the
    link's own over the tones that it won, if that is less. With `schedule` this is the textbook
    proportional-fair scheduler.

    Powers are then cut to the mask, raised to `min_power`, and scaled down to fit any limit.

    >>> from jaxspec import Problem, solve
    >>> noise, crosstalk = [[1.0, 2.0], [2.0, 1.0]], [[[1.0, 1.0], [1.0, 1.0]]] * 2
    >>> cell = Problem(noise, crosstalk, 4.0, station=[0, 0], station_budget=4.0, orthogonal=True)
    >>> solve(cell, "equal-power").power.tolist()
    [[2.0, 0.0], [0.0, 2.0]]
    """

    max_steps = 0
    takes_start = False
    honours = ("min_power", "max_sinr", "station", "self_interference", "limit", "orthogonal")

    def start(self, block: Block, given: Start) -> Power:
        return equal_power(block)


def equal_power(block: Block) -> Power:
    given, sends = block.constraints, usable_noise(block) < jnp.inf
    if not given.orthogonal:
        return block.clip(jnp.where(sends, block.budget[:, None] / block.tones, 0))
    shared: Power | float = jnp.inf
    if given.station_budget is not None:
        shared = given.station_budget[jnp.array(given.station), None] / block.tones

    def spread_over(tones: Power | int) -> Power:
        own = block.budget[:, None] / tones
        return jnp.where(own < shared, own, shared)

    trial = jnp.where(sends, jnp.minimum(spread_over(block.tones), tone_caps(block)), 0)
    wins = _winners(*jax.lax.stop_gradient((block, trial)))
    held = jnp.maximum(wins.sum(1, trial.dtype, keepdims=True), 1)
    return block.clip(jnp.where(wins, spread_over(held), 0))


def _winners(block: Block, power: Power) -> jax.Array:
    """Another station's link is not known yet, so each of them counts in equal part."""
    given, group = block.constraints, groups_of(block.constraints, block.users)
    rivals = over_group(given, (power > 0).astype(power.dtype), "sum")
    others = jnp.where((group[:, None] == group)[..., None, None], 0, block.crosstalk)
    heard = block.noise + received(others, lanes.divide(power, rivals))
    if given.self_interference is not None:
        heard += given.self_interference * power
    return strongest(given, block.weighted(block.rates_over(power, heard)))
