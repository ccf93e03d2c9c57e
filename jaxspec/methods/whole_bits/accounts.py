"""What ties the tones together: the links' budgets, then the stations', then the targets.

Each is an account, measured in shares of its own limit, so that no unit of power matters.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerLane, PerUser, own_weights
from jaxspec.kernels.limits import tone_caps
from jaxspec.kernels.method import Done
from jaxspec.kernels.targets import target_slack
from jaxspec.methods.whole_bits.loading import Loading, PerTone, ToneFlags, most_bits, rounding
from jaxspec.methods.whole_bits.pairs import Terms, by_limit
from jaxspec.moves.balancing import targets_of

PerAccount = Float[Array, "accounts lanes"]
# Among equal bits, prefer the powers that leave the most room, by this share of the least weight.
THRIFT = 1e-4


class Accounts(NamedTuple):
    weights: PerUser  # the largest is 1
    budgets: Float[Array, "limits lanes"]
    needed: PerUser  # in whole bits

    @classmethod
    def of(cls, block: Block) -> "Accounts":
        weights, budgets, target = own_weights(block), block.budget, targets_of(block)
        if (shared := block.constraints.station_budget) is not None:
            budgets = jnp.concatenate([budgets, shared])
        needed = jnp.ceil(target * ((1 - target_slack(target.dtype) / 2) / math.log(2)))
        return cls(lanes.divide(weights, lanes.largest(weights)), budgets, needed)

    def split(self, x: Array) -> tuple[Array, Array]:
        """The budgets' part of `x`, and the targets'."""
        return x[: len(self.budgets)], x[len(self.budgets) :]

    def join(self, for_budgets: Array | float, for_targets: Array | float) -> PerAccount:
        parts = (self.budgets, for_budgets), (self.needed, for_targets)
        return jnp.concatenate([jnp.full_like(like, value) for like, value in parts])

    def usage(self, block: Block, loading: Loading) -> Float[Array, "accounts N lanes"]:
        spent = lanes.divide(by_limit(block, loading.power), self.budgets[:, None])
        return jnp.concatenate([spent, -lanes.divide(loading.bits, self.needed[:, None])])

    def excess(self, block: Block, loading: Loading) -> PerAccount:
        """By what share each account is overdrawn. It is not positive where the limit is kept."""
        spent, gained = self.split(lanes.total(self.usage(block, loading), 1))
        # A small part of a bit keeps rounding from deciding whether a target is met.
        owed = jnp.where(self.needed > 0, 1 - 1 / (16 * self.needed), -1)
        return jnp.concatenate([spent - (1 + rounding(spent.dtype)), owed + gained])

    def standing(self, block: Block, loading: Loading) -> Float[Array, "4 lanes"]:
        """What ranks loadings, the weightiest first. More is better."""
        overspent = self.split(jnp.maximum(self.excess(block, loading), 0))[0]
        bits = lanes.total(loading.bits, 1)
        short = lanes.divide(jnp.maximum(self.needed - bits, 0), self.needed)
        spent = lanes.total(self.split(self.usage(block, loading))[0], 1)
        parts = -overspent, -short, self.weights * bits, -spent
        return jnp.stack([lanes.total(part) for part in parts])

    def terms(self, block: Block, loading: Loading, prices: PerAccount, strict: Done) -> Terms:
        """Each tone's own problem. If `strict`, no tone may take more than an account has left."""
        on_budgets, on_targets = self.split(prices)
        price, users = lanes.divide(on_budgets, self.budgets), block.users
        if block.constraints.station_budget is not None:
            price = price[:users] + block.constraints.by_link(price[users:])
        caps, used = tone_caps(block), by_limit(block, loading.power)
        least_weight = lanes.smallest(jnp.where(self.weights > 0, self.weights, 1))
        thrift = lanes.divide(THRIFT / users * least_weight, caps)

        whole = jnp.broadcast_to(self.budgets[:, None], used.shape).at[:users].set(caps)
        spare = jnp.maximum(self.budgets - lanes.total(used, 1), 0)[:, None]
        allowance = jnp.where(strict, jnp.minimum(whole, used + spare), whole)
        # Where the other tones cannot make up a target, this one must.
        most = most_bits(block)
        elsewhere = jnp.where(strict, loading.bits, most)
        least = self.needed[:, None] - (lanes.total(elsewhere, 1)[:, None] - elsewhere)
        return Terms(
            self.weights + lanes.divide(on_targets, self.needed),
            price[:, None] + thrift,
            jnp.clip(least, 0, loading.bits),
            most,
            allowance * (1 + rounding(caps.dtype) / 2),
        )


def profit(terms: Terms, old: Loading, new: Loading) -> PerTone:
    """What each tone gains by the change, at its prices."""
    gained = terms.worth[:, None] * (new.bits - old.bits)
    return lanes.total(gained) - lanes.total(terms.price * (new.power - old.power))


def outranks(ours: Float[Array, "parts lanes"], theirs: Float[Array, "parts lanes"]) -> Done:
    """Whether the first part of a standing that differs by more than rounding is higher."""
    differs = abs(ours - theirs) > rounding(ours.dtype) * abs(theirs)
    return lanes.pick(differs & (ours > theirs), lanes.first_largest(differs.astype(ours.dtype)))


def admit(
    excess: PerAccount,
    change: Float[Array, "accounts N lanes"],
    gain: PerTone,
    price_over: PerAccount,
    price_under: PerAccount,
    strict: Done,
) -> ToneFlags:
    """Which tones' changes to make, taking the tones in turn from the greatest `gain` down.

    A change is judged again where it takes an account across its limit, since the price is another
    on that side. If `strict`, no change may overdraw an account.
    """
    was_over = excess > 0

    def consider(excess: PerAccount, tone: tuple[PerAccount, PerLane]) -> tuple[PerAccount, Done]:
        after = excess + tone[0]
        crossed = jnp.maximum(jnp.where(was_over, -after, after), 0)
        crossed -= jnp.maximum(jnp.where(was_over, -excess, excess), 0)
        pays = tone[1] > lanes.total((price_over - price_under) * crossed)
        overdraws: Bool[Array, " lanes"] = (after > jnp.maximum(excess, 0)).any(0)
        taken = pays & (tone[1] > 0) & ~(strict & overdraws)
        return jnp.where(taken, after, excess), taken

    order = jnp.argsort(-gain, 0)
    in_order = jnp.take_along_axis(change.swapaxes(0, 1), order[:, None], 0)
    taken = jax.lax.scan(consider, excess, (in_order, jnp.take_along_axis(gain, order, 0)))[1]
    return jnp.put_along_axis(taken, order, taken, 0, inplace=False)
