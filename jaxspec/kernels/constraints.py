"""Each kind of constraint, defined once. All of them are rows of

    A . power - B . tone_rates <= b.

| Kind | A row for each | Says |
|---|---|---|
| `Targets` | user | -(its rate) <= -min_rate |
| `Caps` | user and tone | its rate there <= the rate at max_sinr |
| `Budgets` | user | its total power <= budget |
| `Stations` | station | its links' total power <= station_budget |
| `LinearLimits` | limit | the sum of limit_gains * power <= limit |

A kind gives its `excess`. Only the last stores a matrix: a budget is a plain sum. A mask and
`min_power` are simple bounds on each power, and need no row. `max_tones` and `orthogonal` are no
rows either: see `assignment`.

Arrays are `[user, tone, ...]` or `[row, ...]`, in JAX or in NumPy.

To add a limit on power, of the form A . power <= b:

1. Give each of its arrays a row in `model.fields`, with the next format version, and raise
   `io.archive.FORMAT_VERSION`. Add the keywords to `Problem`, `load` and `jaxspec.torch`.
2. Add the arrays to `Constraints`, subclass `PowerLimit`, and list it in `shared_limits`. Without
   `least_load`, it does not help to prove `INFEASIBLE` on several tones.
3. List it in `projection.LINEAR`, for `driver.projection`, and its bound in
   `edges.unknown_entries`.
4. Give `Report` a field for its multipliers, and `Certificate` one for its prices.
5. For a new kind of axis, follow `limit_gains` through `block.to_lanes`, `model.arguments`,
   `io.matlab_shapes` and `io.constraints`.

The methods with `honours = CONSTRAINTS` accept it at once, so test each. A constraint on the rates
belongs in `rate_constraints`, and takes more: the searches, `whole-bits`, the statuses and
`certify` each have code of their own for targets and for caps.
"""

import abc
import dataclasses
from typing import ClassVar, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Array, Bool, DTypeLike, Float

from jaxspec.kernels import lanes
from jaxspec.kernels.curve import rate_at_cap
from jaxspec.kernels.lanes import AnyArray, namespace

PerPower = Float[AnyArray, "K N ..."]
#: Its tone axis may have length 1, for all tones alike.
OnPowers = Float[AnyArray, "K #N ..."]
PerLink = Float[AnyArray, "K ..."]
PerRow = Float[AnyArray, "rows ..."]

# The room, in nats, that a missing target or cap leaves. It is finite so that 0 * room is 0.
FAR = 1e4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Constraints:
    """The optional parts of a problem, in the layout of a `Block`."""

    min_rate: Float[Array, "K lanes"] | None = None
    max_sinr: Float[Array, "K N lanes"] | None = None
    station_budget: Float[Array, "S lanes"] | None = None
    station: tuple[int, ...] = dataclasses.field(default=(), metadata={"static": True})
    self_interference: Float[Array, "K N lanes"] | None = None
    limit_gains: Float[Array, "K L N lanes"] | None = None
    limit: Float[Array, "L lanes"] | None = None
    max_tones: Float[Array, "K lanes"] | None = None
    orthogonal: bool = dataclasses.field(default=False, metadata={"static": True})
    min_power: Float[Array, "K N lanes"] | None = None

    @property
    def is_exclusive(self) -> bool:
        """Whether `max_tones` or `orthogonal` restricts which powers may be on."""
        return self.orthogonal or self.max_tones is not None


class Usage(NamedTuple):
    """What the rows are linear in: the rates, with no cap, and the powers.

    A change in it, and the slopes of a function by it, have this form too.
    """

    tone_rates: PerPower
    power: PerPower

    @property
    def rates(self) -> PerLink:
        return lanes.total(self.tone_rates, 1)

    @property
    def spent(self) -> PerLink:
        return lanes.total(self.power, 1)


@dataclasses.dataclass(frozen=True)
class Constraint(abc.ABC):
    """The rows of one kind. `bound` is the array of the problem that `name` names."""

    name: ClassVar[str]
    bound: PerRow

    @abc.abstractmethod
    def excess(self, usage: Usage) -> PerRow:
        """How far each row is broken: in nats, or as a share of a limit on power."""


class Targets(Constraint):
    """Each user's least rate."""

    name = "min_rate"

    def excess(self, usage: Usage) -> PerRow:
        missing = self.bound - usage.rates
        return namespace(missing).where(self.bound > 0, missing, -FAR)


class Caps(Constraint):
    """Power above a cap earns nothing, so nothing is lost by forbidding it."""

    name = "max_sinr"

    def excess(self, usage: Usage) -> PerRow:
        over = usage.tone_rates - rate_at_cap(self.bound)
        return namespace(over).where(self.bound < np.inf, over, -FAR)


class PowerLimit(Constraint):
    """A . power <= bound, where no entry of A is negative, so that less power never breaks it."""

    @abc.abstractmethod
    def load_by_tone(self, power: PerPower) -> Float[AnyArray, "rows N ..."]:
        """Each tone's part of A . power."""

    @abc.abstractmethod
    def price(self, per_row: PerRow) -> OnPowers:
        """A' . per_row."""

    @abc.abstractmethod
    def over_links(self, per_user: PerLink) -> PerRow:
        """For each row, the sum over the links that count in it."""

    @abc.abstractmethod
    def tightest(self, per_row: PerRow) -> OnPowers:
        """For each power, the least over the rows in which it counts, or infinity if none."""

    @abc.abstractmethod
    def most_power(self) -> OnPowers:
        """What each power may be while all the others are zero."""

    def least_load(self, spent: PerLink) -> PerRow:
        """A load that no way of spreading these totals over the tones is below."""
        return namespace(spent).zeros_like(self.bound)

    def load(self, power: PerPower) -> PerRow:
        """A . power."""
        return lanes.total(self.load_by_tone(power), 1)

    def coefficients(self) -> Float[AnyArray, "K #N rows ..."]:
        """A' as a matrix, for one channel."""
        xp, rows = namespace(self.bound), len(self.bound)
        unit_rows = xp.eye(rows, dtype=self.bound.dtype).reshape(rows, *self.bound.shape)
        if xp is np:
            return np.stack([self.price(row) for row in unit_rows], 2)
        return jax.vmap(self.price, out_axes=2)(unit_rows)

    def above(self, floor: PerPower) -> "PowerLimit":
        """The same limit, on what the powers add to `floor`."""
        left = self.bound - self.load(floor)
        return dataclasses.replace(self, bound=namespace(left).where(left > 0, left, 0))

    def scaled_to_fit(self, power: PerPower, floor: PerPower | None = None) -> PerPower:
        """`power`, with those that overload a row scaled down alike, towards any `floor`."""
        if floor is not None:
            fitted = self.above(floor).scaled_to_fit(above := power - floor)
            return namespace(fitted).where(fitted < above, floor + fitted, power)
        load = self.load(power)
        xp, over = namespace(load, self.bound), load > self.bound
        share = self.tightest(xp.where(over, self.bound, 1) / xp.where(over, load, 1))
        return power * xp.minimum(share, 1)

    def excess(self, usage: Usage) -> PerRow:
        return share_of(self.load(usage.power), self.bound) - 1

    def can_move(self, free: Bool[AnyArray, "K N ..."]) -> Bool[AnyArray, "rows ..."]:
        """The rows with a finite bound, in which some `free` power counts."""
        return (self.bound < np.inf) & (self.load(free.astype(self.bound.dtype)) > 0)


class Budgets(PowerLimit):
    """Each link's total power."""

    name = "budget"

    def over_links(self, per_user: PerLink) -> PerRow:
        return per_user

    def by_link(self, per_row: PerRow) -> PerLink:
        """For each link, the entry of the one row in which it counts."""
        return per_row

    def load(self, power: PerPower) -> PerRow:
        return self.over_links(lanes.total(power, 1))

    def least_load(self, spent: PerLink) -> PerRow:
        return self.over_links(spent)

    def load_by_tone(self, power: PerPower) -> Float[AnyArray, "rows N ..."]:
        return self.over_links(power)

    def price(self, per_row: PerRow) -> OnPowers:
        return self.by_link(per_row)[:, None]

    def tightest(self, per_row: PerRow) -> OnPowers:
        return self.by_link(per_row)[:, None]

    def most_power(self) -> OnPowers:
        return self.tightest(self.bound)


@dataclasses.dataclass(frozen=True)
class Stations(Budgets):
    """A budget that the links of one station share."""

    name = "station_budget"
    station: tuple[int, ...]

    def over_links(self, per_user: PerLink) -> PerRow:
        serves = np.arange(len(self.bound))[:, None] == np.array(self.station)
        serves = serves.reshape(serves.shape + (1,) * (per_user.ndim - 1))
        return lanes.total(namespace(per_user).where(serves, per_user, 0), 1)

    def by_link(self, per_row: PerRow) -> PerLink:
        return per_row[np.array(self.station)]


@dataclasses.dataclass(frozen=True)
class LinearLimits(PowerLimit):
    """Any rows, such as the interference at a protected receiver, or an access point's power."""

    name = "limit"
    gains: Float[AnyArray, "K rows N ..."]

    def load_by_tone(self, power: PerPower) -> Float[AnyArray, "rows N ..."]:
        return lanes.total(self.gains * power[:, None])

    def price(self, per_row: PerRow) -> OnPowers:
        return lanes.total(self.gains * per_row[None, :, None], 1)

    def over_links(self, per_user: PerLink) -> PerRow:
        counts = (self.gains > 0).any(2)
        return lanes.total(namespace(counts, per_user).where(counts, per_user[:, None], 0))

    def tightest(self, per_row: PerRow) -> OnPowers:
        xp = namespace(self.gains, per_row)
        return xp.where(self.gains > 0, per_row[None, :, None], np.inf).min(1)

    def most_power(self) -> OnPowers:
        xp, bound = namespace(self.gains, self.bound), self.bound[None, :, None]
        binds = (self.gains > 0) & (bound < np.inf)
        return xp.where(binds, share_of(xp.where(binds, bound, 0), self.gains), np.inf).min(1)

    def least_load(self, spent: PerLink) -> PerRow:
        return lanes.total(self.gains.min(2) * spent[:, None])

    def coefficients(self) -> Float[AnyArray, "K N rows ..."]:
        return self.gains.swapaxes(1, 2)


class _Block(Protocol):
    @property
    def budget(self) -> PerLink: ...

    @property
    def constraints(self) -> Constraints: ...


def shared_limits(block: _Block) -> list[PowerLimit]:
    """The limits on power that tie several links together. A new kind is listed here."""
    given = block.constraints
    kinds = (
        Stations(given.station_budget, given.station),
        LinearLimits(given.limit, given.limit_gains),
    )
    return [kind for kind in kinds if kind.bound is not None]


def power_limits(block: _Block) -> list[PowerLimit]:
    """The links' own budgets, and then the shared limits."""
    return [Budgets(block.budget), *shared_limits(block)]


def limit_matrix(limits: list[PowerLimit]) -> Float[AnyArray, "#N K rows ..."]:
    """The `coefficients` of one channel's limits, side by side, with the tones first."""
    parts = [limit.coefficients().swapaxes(0, 1) for limit in limits]
    xp, tones = namespace(*parts), max(map(len, parts))
    return xp.concatenate([xp.broadcast_to(x, (tones, *x.shape[1:])) for x in parts], 2)


def rate_constraints(block: _Block) -> list[Constraint]:
    given = block.constraints
    kinds = Targets(given.min_rate), Caps(given.max_sinr)
    return [kind for kind in kinds if kind.bound is not None]


def tolerance(dtype: DTypeLike) -> float:
    """The share by which an allocation in this precision may miss a target, or pass a limit.

    It leaves room for other solvers' answers. Ours aim at `targets.accuracy`, which is finer.
    """
    return 1e-6 if np.dtype(dtype) == np.float64 else 1e-4


def misses_target(rates: AnyArray, min_rate: AnyArray, share: AnyArray) -> Bool[AnyArray, "..."]:
    """The one rule for a target, entry by entry. To judge a power, `share` is `tolerance`."""
    return rates < min_rate * (1 - share)


def shortfall_of(rates: AnyArray, min_rate: AnyArray, share: AnyArray) -> AnyArray:
    """The nats by which each rate `misses_target`, or zero."""
    return namespace(rates).where(misses_target(rates, min_rate, share), min_rate - rates, 0)


def share_of(part: AnyArray, whole: AnyArray) -> AnyArray:
    """`part / whole`, or zero for an empty or endless whole. Its derivative squares nothing."""
    xp = namespace(part, whole)
    whole = xp.where(whole < np.inf, whole, 0)
    scale = whole if xp is np else jax.lax.stop_gradient(whole)
    return lanes.divide(lanes.divide(part, scale), lanes.divide(whole, scale))
