"""Derivatives of the weighted rates by the powers, in the solvers' layout (Proposition 3.1).

They are arranged as products of ratios. The paper's differences, such as 1/X - 1/(X + S), cancel
at high SNR.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerUser, Power
from jaxspec.kernels.folding import charged, received

PerTone = Float[Array, "K K N lanes"]


class Marginals(NamedTuple):
    """The gradient is `gain - harm`: what a user's power earns it, less what it costs the rest."""

    floor: Power  # noise plus interference
    gain: Power
    harm: Power


def marginals(block: Block, power: Power, weights: PerUser) -> Marginals:
    floor = block.interference(power)
    harm = charged(block.crosstalk, sensitivity(power, floor, weights))
    return Marginals(floor, _over(weights[:, None], floor + power), harm)


def sensitivity(power: Power, floor: Power, weights: PerUser) -> Power:
    """What each receiver loses from one more unit of interference."""
    return _over(weights[:, None] * _over(power, floor + power), floor)


def rate_slopes(block: Block, power: Power, floor: Power) -> PerTone:
    """`[k, r]`: the derivative of user r's rate by the logarithm of user k's power."""
    share = _over(power, floor + power)
    return (lanes.identity(block.crosstalk) - _exposure(block, power, floor)) * share[None]


class RelativeHessian(NamedTuple):
    """The second derivative by two powers, times both of them, in factors.

    With E the exposure and the other three as diagonal matrices, each tone's block is

        E third_party E' - E mutual - mutual E' - own.
    """

    exposure: PerTone
    third_party: Power
    mutual: Power
    own: Power

    def blocks(self) -> PerTone:
        """The matrices, at K cubed operations a tone."""
        exposure, third_party, mutual, own = self
        through = lanes.matmul(exposure * third_party[None], exposure.swapaxes(0, 1))
        direct = exposure * mutual[None]
        return through - direct - direct.swapaxes(0, 1) - lanes.identity(exposure) * own[None]

    def times(self, change: Power) -> Power:
        """The product with relative changes of the powers, at K squared operations a tone."""
        exposure, third_party, mutual, own = self
        raised = received(exposure, change)
        toll = third_party * raised - mutual * change
        return charged(exposure, toll) - mutual * raised - own * change


def relative_hessian(block: Block, power: Power, floor: Power, weights: PerUser) -> RelativeHessian:
    share, rest = _over(power, floor + power), _over(_finite(floor), floor + power)
    weighted = weights[:, None] * share
    factors = weighted * (1 + rest), weighted * rest, weighted * share
    return RelativeHessian(_exposure(block, power, floor), *factors)


def _exposure(block: Block, power: Power, floor: Power) -> PerTone:
    """`[k, r]`: user k's share of the floor at receiver r."""
    return block.crosstalk * power[:, None] * _over(jnp.ones_like(floor), floor)[None]


def _finite(x: Power) -> Power:
    return jnp.where(x < jnp.inf, x, 1)


def _over(top: Array, bottom: Power) -> Power:
    """A quotient that is zero, derivatives and all, where the noise is infinite."""
    return jnp.where(bottom < jnp.inf, top / _finite(bottom), 0)
