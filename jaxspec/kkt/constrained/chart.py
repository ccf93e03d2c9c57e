"""Coordinates around an allocation in which every derivative of a rate is of order one."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, Power
from jaxspec.kernels.folding import charged, received
from jaxspec.kkt.constrained.lagrangian import Usage


class Chart(NamedTuple):
    """A step `d` changes the powers by `scale * d`.

    A large power is its own scale. A small one has the least power that anyone would notice.
    """

    scale: Power
    exposure: Float[Array, "K K N lanes"]  # [k, r]: the growth of r's floor, for a step of k
    own: Power  # the growth of the user's own rate
    share: Power  # the signal's share of all that the receiver hears

    @classmethod
    def at(cls, block: Block, power: Power, floor: Power) -> "Chart":
        heard, quiet = 1 / (floor + power), 1 / floor
        share = power * heard
        noticed = quiet + charged(block.crosstalk, share * quiet)
        most = lanes.largest(lanes.largest(ceiling(block)))
        scale = lanes.stored(power + 1 / (noticed + 1 / most))
        exposure = lanes.stored(block.crosstalk * scale[:, None] * quiet[None])
        return cls(scale, exposure, scale * heard, share)

    def forward(self, step: Power) -> tuple[Usage, Power]:
        """The change in the usage, and the growth of each floor."""
        raised = received(self.exposure, step)
        spent = lanes.total(self.scale * step, 1)
        return Usage(self.own * step - self.share * raised, spent), raised

    def terms(self, slopes: Usage) -> tuple[Power, Power, Power]:
        """What a step gains, what it takes from the others, and what its power costs."""
        harm = charged(self.exposure, self.share * slopes.tone_rates)
        return self.own * slopes.tone_rates, harm, -self.scale * slopes.spent[:, None]

    def bend(self, slopes: Usage, change: Usage, raised: Power, tilt: Usage) -> Power:
        """The Hessian times a step, from what `forward` gave and the `tilt` of the slopes."""
        weight = slopes.tone_rates
        pull = tilt.tone_rates - weight * (change.tone_rates + raised)
        others = charged(self.exposure, self.share * pull + weight * change.tone_rates)
        return self.own * pull - others + self.scale * tilt.spent[:, None]


def ceiling(block: Block) -> Power:
    """A plain bound on each power. Where a multiplier keeps a budget, this leaves it room."""
    limits = block.constraints
    budget = block.budget * (1 if block.tones == 1 else 2)
    if limits.station_budget is not None:
        budget = jnp.minimum(budget, 2 * limits.by_link(limits.station_budget))
    if block.weights is not None:
        has_target = False if limits.min_rate is None else limits.min_rate > 0
        budget = jnp.where((block.weights > 0) | has_target, budget, 0)
    top = jnp.where(block.noise < jnp.inf, budget[:, None], 0)
    return top if block.mask is None else jnp.minimum(top, block.mask)
