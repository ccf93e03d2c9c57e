"""Solve a linear system with one K x K block a tone, bordered by the budgets. Linear in the tones.

For the unknowns d (one a power) and y (one a budget):

    blocks @ d - border * y + slopes @ curvature @ slopes.T @ d = rhs    on the free entries
    sum over the tones of border * d = budget_rhs                         for the tight budgets

and the other unknowns are zero. The last term is present for a nonlinear utility only.
`levelled` says on which entries y acts, if not on all.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxspec.kernels import lanes
from jaxspec.kernels.block import PerUser, Power
from jaxspec.kernels.folding import charged, received
from jaxspec.kernels.inverse import invert


class Coupling(NamedTuple):
    slopes: Float[Array, "K K N lanes"]
    curvature: Float[Array, "K K lanes"]

    def times(self, change: Power) -> Power:
        """slopes @ curvature @ slopes.T @ change."""
        rates = lanes.total(received(self.slopes, change), 1)
        tilt = charged(self.curvature, rates)
        return charged(self.slopes, jnp.broadcast_to(tilt[:, None], change.shape))


class BorderedSystem:
    """The system with its blocks eliminated, which leaves one small matrix."""

    def __init__(
        self,
        blocks: Float[Array, "K K N lanes"],
        border: Power,
        free: Bool[Array, "K N lanes"],
        coupling: Coupling | None = None,
        levelled: Bool[Array, "K N lanes"] | bool = True,
    ) -> None:
        self.border, self.free, self.coupling, self.users = border, free, coupling, len(border)
        both_free = free[:, None] & free[None]
        inverse = invert(jnp.where(both_free, blocks, -lanes.identity(blocks)))
        self.inverse = jnp.where(both_free, inverse, 0)
        # How d answers to each y, and for a utility to the change in each of its slopes.
        self.columns = self.inverse * jnp.where(levelled, border, 0)[None]
        if coupling is not None:
            by_slopes = -lanes.matmul(self.inverse, coupling.slopes)
            self.columns = jnp.concatenate([self.columns, by_slopes], 1)
        schur = self._measure(self.columns)
        is_slope = (jnp.arange(len(schur)) >= self.users)[:, None, None]
        self.schur = schur - lanes.identity(schur) * is_slope

    def solve(self, rhs: Power, budget_rhs: PerUser, tight: Bool[Array, "K lanes"]) -> Power:
        """d, which is linear in the right-hand sides, so that JAX can transpose it."""
        particular = lanes.total(self.inverse * jnp.where(self.free, rhs, 0)[None], 1)
        missing = self._pad(budget_rhs, 0) - self._measure(particular[:, None])[:, 0]
        active = self._pad(tight, True)
        both = active[:, None] & active[None]
        inverse = invert(jnp.where(both, self.schur, lanes.identity(self.schur)))
        unknowns = lanes.total(jnp.where(both, inverse, 0) * missing[None], 1)
        return particular + lanes.total(self.columns * unknowns[None, :, None], 1)

    def _measure(self, d: Float[Array, "K M N lanes"]) -> Float[Array, "rows M lanes"]:
        """The border's rows times each of M columns."""
        spent = lanes.total(self.border[:, None] * d, 2)
        if self.coupling is None:
            return spent
        rates = lanes.total(lanes.matmul(self.coupling.slopes.swapaxes(0, 1), d), 2)
        return jnp.concatenate([spent, lanes.matmul(self.coupling.curvature, rates)])

    def _pad(self, per_user: Array, value: int) -> Array:
        if self.coupling is None:
            return per_user
        return jnp.pad(per_user, ((0, self.users), (0, 0)), constant_values=value)
