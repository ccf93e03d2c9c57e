"""Pay only for the links that are on.

Under `orthogonal` a tone carries one link of each group: that group's *sender*. With S groups, the
crosstalk that matters is then `[S, S, N]` in place of `[K, K, N]`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxspec.kernels import lanes
from jaxspec.kernels.assignment import Assigned, groups_of, members_of
from jaxspec.kernels.block import Block, PerUser, Power
from jaxspec.kernels.curve import capped_rate
from jaxspec.kernels.folding import received


class Senders(NamedTuple):
    """Each group's link on each tone. Where it has none, any of them stands in, with no power.

    Without `link`, every link is a sender, and nothing is picked or placed.
    """

    group: Int[np.ndarray, " K"] | None = None
    link: Int[Array, "S N lanes"] | None = None

    @classmethod
    def of(cls, block: Block, on: Assigned | None) -> "Senders":
        """`on` must keep `orthogonal`."""
        given, users = block.constraints, block.users
        if on is None or not given.orthogonal:
            return cls()
        members = members_of(given, users).astype(np.int32)
        link = jnp.where(on[members], members[..., None, None], members[:, :1, None, None]).max(1)
        return cls(groups_of(given, users), lanes.stored(link))

    def pick(self, x: Float[Array, "K ... #N #lanes"]) -> Float[Array, "S ... N lanes"]:
        """The senders' entries."""
        if self.link is None:
            return x
        index = self.link if x.ndim == self.link.ndim else self.link[:, None]
        return lanes.stored(jnp.take_along_axis(x, index, 0, mode="promise_in_bounds"))

    def place(self, x: Float[Array, "... S N lanes"]) -> Float[Array, "... K N lanes"]:
        """The inverse of `pick`, with zero for the links that are off."""
        if self.link is None or self.group is None:
            return x
        links = np.arange(len(self.group), dtype=np.int32)[:, None, None]
        return jnp.where(self.link[self.group] == links, x[..., self.group, :, :], 0)

    def crosstalk(self, whole: Float[Array, "K K N #lanes"]) -> Float[Array, "S S N lanes"]:
        if self.link is None:
            return whole
        tone, lane = np.indices(whole.shape[2:], np.int32, sparse=True)
        entries = whole.at[self.link[:, None], self.link, tone, lane]
        return lanes.stored(entries.get(mode="promise_in_bounds", wrap_negative_indices=False))


def rates_of_senders(block: Block, power: Power) -> PerUser:
    """`Block.rates`, for a power that keeps `orthogonal` if the block has that."""
    senders, cap = Senders.of(block, power > 0), block.constraints.max_sinr
    if senders.link is None:
        return block.rates(power)
    sent = senders.pick(power)
    heard = senders.pick(block.noise) + received(senders.crosstalk(block.crosstalk), sent)
    rates = capped_rate(sent, heard, None if cap is None else senders.pick(cap))
    return lanes.total(senders.place(lanes.stored(rates)), 1)
