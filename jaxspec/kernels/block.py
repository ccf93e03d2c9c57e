"""A problem as the solvers see it: users first, then tones, then channels."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxspec.kernels import assignment, lanes
from jaxspec.kernels.constraints import Constraints, power_limits
from jaxspec.kernels.curve import capped_rate
from jaxspec.kernels.folding import received
from jaxspec.machine import on_cpu
from jaxspec.model import floors
from jaxspec.model.normalising import ZERO_GAIN, if_differentiated
from jaxspec.model.problem import Problem, arrays_of, with_arrays

Power = Float[Array, "K N lanes"]
PowerFlags = Bool[Array, "K N lanes"]
PerUser = Float[Array, "K lanes"]
PerLane = Float[Array, " lanes"]


class Block(NamedTuple):
    """A few channels side by side, one in each lane of the last axis.

    Code written for one channel, that leaves the last axis alone, runs on all lanes at once.
    `crosstalk` is indexed `[tx, rx, tone, lane]`, and here its diagonal is the self-interference:
    zero, unless the method honours that. So whatever follows from `interference` by the chain
    rule includes it.
    """

    noise: Float[Array, "K N lanes"]
    crosstalk: Float[Array, "K K N lanes"]
    budget: Float[Array, "K lanes"]
    weights: Float[Array, "K lanes"] | None = None
    mask: Float[Array, "K N lanes"] | None = None
    #: The optional parts. Only a method that `honours` one is ever given it.
    constraints: Constraints = Constraints()

    @property
    def users(self) -> int:
        return self.noise.shape[0]

    @property
    def tones(self) -> int:
        return self.noise.shape[1]

    def interference(self, power: Power) -> Power:
        """Noise plus crosstalk at each receiver: the paper's X, equation (3)."""
        # The own signal is never added and taken out again: at 90 dB that would erase the noise.
        return self.noise + received(self.crosstalk, power)

    def interference_at(self, user: Int[Array, ""], power: Power) -> Float[Array, "N lanes"]:
        """One row of `interference`."""
        return self.noise[user] + lanes.total(self.crosstalk[:, user] * power)

    def tone_rates(self, power: Power) -> Power:
        """Each user's rate on each tone, in nats: equation (1)."""
        return self.rates_over(power, self.interference(power))

    def rates_over(self, power: Power, interference: Power) -> Power:
        """`tone_rates`, given the result of `interference`."""
        return capped_rate(power, interference, self.constraints.max_sinr)

    def rates(self, power: Power) -> PerUser:
        return lanes.total(self.tone_rates(power), 1)

    def weighted(self, per_user: Float[Array, "K ..."]) -> Float[Array, "K ..."]:
        """`per_user`, shaped `[K, lanes]` or `[K, N, lanes]`, times each user's weight."""
        if self.weights is None:
            return per_user
        has_tones = per_user.ndim > self.weights.ndim
        return per_user * (self.weights[:, None] if has_tones else self.weights)

    def weighted_sum_rate(self, power: Power) -> PerLane:
        return lanes.total(self.weighted(self.rates(power)))

    def clip(self, power: Power) -> Power:
        """Make `power` feasible: cut it to its bounds, and scale down whoever overspends.

        Under `max_tones` or `orthogonal`, the powers of the least SNR are switched off first.
        """
        xp, floor = lanes.namespace(power, self.noise), self.constraints.min_power
        power = xp.where(power < 0, 0, power)  # At a bound, `clip` has half the derivative.
        if self.mask is not None:
            power = xp.where(power > self.mask, self.mask, power)
        if self.constraints.is_exclusive:
            on = assignment.strongest(self.constraints, snr := power / self.noise)
            if floor is not None:
                on = _affordable(*jax.lax.stop_gradient((self, snr)), on)
                floor = xp.where(on, floor, 0)
            power = xp.where(on, power, 0)
        if floor is not None:
            power = xp.where(power < floor, floor, power)
        for limit in power_limits(self):
            power = limit.scaled_to_fit(power, floor)
        return power


def _affordable(block: Block, snr: Power, on: PowerFlags) -> PowerFlags:
    """`on`, without the weakest powers of each row that their floors alone would overload."""
    floor = block.constraints.min_power

    def overloading(on: PowerFlags) -> PowerFlags:
        load = jnp.where(on, floor, 0)  # type: ignore[arg-type]
        most = 1 + floors.rounding(load.dtype)
        shares = (x.tightest(x.bound * most - x.load(load)) for x in power_limits(block))
        return (load > 0) & (functools.reduce(jnp.minimum, shares) < 0)

    def drop_one(on: PowerFlags) -> PowerFlags:
        over = overloading(on)
        weakest = jnp.where(over, jnp.nan_to_num(snr), jnp.inf).reshape(-1, *on.shape[2:]).argmin(0)
        return on & ~(over & lanes.one_hot(weakest, block.users * block.tones).reshape(on.shape))

    return jax.lax.while_loop(lambda on: overloading(on).any(), drop_one, on)


def relaxed(block: Block) -> Block:
    """`block` without its constraints, and so with no self-interference."""
    others = block.crosstalk
    if block.constraints.self_interference is not None:
        others = jnp.where(lanes.identity(others) > 0, 0, others)
    return block._replace(crosstalk=others, constraints=Constraints())


def with_shared_tones(block: Block) -> Block:
    """`block` without `max_tones` and `orthogonal`."""
    rest = dataclasses.replace(block.constraints, max_tones=None, orthogonal=False)
    return block._replace(constraints=rest)


def on_assignment(block: Block, assigned: PowerFlags) -> Block:
    """`block` with a mask in place of `max_tones` and `orthogonal`: zero where not `assigned`."""
    xp = lanes.namespace(assigned, block.noise)
    mask = xp.full_like(block.noise, np.inf) if block.mask is None else block.mask
    rest = with_shared_tones(block).constraints
    if rest.min_power is not None:
        rest = dataclasses.replace(rest, min_power=xp.where(assigned, rest.min_power, 0))
    return block._replace(mask=xp.where(assigned, mask, 0), constraints=rest)


def to_lanes(x: lanes.AnyArray, axes: int, xp: Any = jnp) -> lanes.AnyArray:
    """Public layout to solver layout, for an array with `axes` axes after its batch."""
    order = {0: (), 1: (-1,), 2: (-1, -2), 3: (-2, -1, -3)}[axes]
    return xp.moveaxis(x, order, tuple(range(axes)))


def from_lanes(x: Array, axes: int) -> Array:
    """The inverse of `to_lanes`."""
    order = {0: (), 1: (-1,), 2: (-1, -2), 3: (-2, -1, -3)}[axes]
    return jnp.moveaxis(x, tuple(range(axes)), order)


def as_block(problem: Problem, xp: Any = jnp) -> Block:
    """`problem` in the solvers' layout. Its batch axes, however many, become the last axes."""
    rank = len(problem.batch_shape)
    arrays = {name: to_lanes(x, x.ndim - rank, xp) for name, x in arrays_of(problem).items()}
    diagonal = np.eye(problem.users, dtype=bool).reshape((problem.users,) * 2 + (1,) * (1 + rank))
    crosstalk = xp.where(diagonal, arrays.get("self_interference", 0), arrays["crosstalk"])
    # What a deaf receiver hears changes no rate, so it must change no answer.
    arrays["crosstalk"] = xp.where(arrays["noise"] == np.inf, 0, crosstalk)
    plain = {name: arrays.pop(name) for name in Block._fields if name in arrays}
    station = () if problem.station is None else tuple(problem.station.tolist())
    given = Constraints(**arrays, station=station, orthogonal=problem.orthogonal)
    return Block(**plain, constraints=given)


def with_zero_gains(problem: Problem) -> tuple[Block, Power]:
    """`as_block`, and a factor for each link's signal: 1, or its direct gain if that is zero.

    The rates are the same, but have the derivative from above by such a gain. See
    `model.normalising.differentiable_at_zero_gain`.
    """
    gain = zero_gains(problem)
    marked = jnp.where(gain == 0, 1, problem.noise), gain
    noise, gain = if_differentiated(marked, (problem.noise, jnp.ones_like(gain)))
    return as_block(with_arrays(problem, noise=noise)), to_lanes(gain, 2)


def zero_gains(problem: Problem) -> Float[Array, "*batch N K"]:
    """1 for each link and tone, or its direct gain if that is zero and is being differentiated."""
    own = problem.crosstalk.diagonal(0, -2, -1)
    return jnp.where((problem.noise == np.inf) & (own == ZERO_GAIN), own - ZERO_GAIN, 1)


def host_block(problem: Problem) -> Block:
    """`as_block` in NumPy's float64. A block's formulas and its constraints work on that too."""
    return as_block(jax.tree.map(lambda x: np.asarray(x, float), problem), np)


def per_weight(block: Block, per_user: PerUser) -> PerUser:
    """Zero for a user of weight zero."""
    return per_user if block.weights is None else lanes.divide(per_user, block.weights)


def own_weights(block: Block) -> PerUser:
    ones = lanes.namespace(block.budget).ones_like(block.budget)
    if isinstance(ones, jax.Array) and not on_cpu():
        # XLA would take seconds to work out a sum or a maximum of so wide a constant.
        ones = jax.lax.optimization_barrier(ones)
    return block.weighted(ones)
