"""The sum-rate problem (4) of Hayashi and Luo, for a batch of channels."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxspec.model import describing, floors, plausibility
from jaxspec.model import validation as v
from jaxspec.model.arguments import checked_fields, given_fields, physical_fields
from jaxspec.model.axes import Axes, with_tone_and_user
from jaxspec.model.fields import ARRAYS, FIELDS, Unit, is_set
from jaxspec.model.indexing import select_channels
from jaxspec.model.normalising import differentiable_at_zero_gain, over_direct_gain
from jaxspec.model.public import public
from jaxspec.model.quantities import naming_keywords
from jaxspec.model.residue import RESIDUE, clear_residue
from jaxspec.model.solution import Solution
from jaxspec.model.stations import frozen_stations
from jaxspec.model.tensors import power_of
from jaxspec.model.units import Quantity

#: An allocation: `[..., N, K]`, or a solution that holds one.
PowerLike = ArrayLike | Solution


class _Statics(NamedTuple):
    """The fields that are never traced, in a form that JAX can hash."""

    station: tuple[int, ...] | None = None
    orthogonal: bool = False


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Problem:
    r"""K links that share N tones. User k's rate, in nats, is

    .. math::
        \sum_n \ln \left( 1 + \frac{\text{power}_{nk}}
        {\text{noise}_{nk} + \sum_{l \ne k} \text{crosstalk}_{nlk} \, \text{power}_{nl}} \right).

    A `Problem` is a pytree. Its arrays are broadcast to one batch shape, so it can be indexed
    (`problem[3]`) and mapped over. Bad values raise `ValueError`; under `jit`, where they cannot,
    `solve` reports them as `Status.INVALID_INPUT`.

    Args:
        noise: `[..., N, K]`, noise over direct gain (the paper's sigma); `inf` where the direct
            gain is zero.
        crosstalk: `[..., N, K, K]`, indexed `[tone, tx, rx]`, cross gain over the receiver's
            direct gain (the paper's alpha). The diagonal is taken as 1. It must hold 1 or 0,
            unless the matrix is constant.
        budget: `[..., K]` or one number, each user's total power.
        weights: `[..., K]`, to maximise the weighted sum-rate.
        mask: `[..., N, K]` or one number, the most power that a user may put on a tone.
        min_rate: `[..., K]`, each user's least rate in nats, summed over the tones; 0 is no target.
        max_sinr: `[..., N, K]` or one number, the SINR beyond which a tone's rate does not grow.
            A modem's 15 bits are `2**15 - 1`.
        station: `[K]`, the transmitter that serves each link, counted from 0. It is the same for
            every channel, and like a shape it is never traced.
        station_budget: `[..., S]` or one number, the most that a station's links spend together.
            With `orthogonal` it may be left out, and is then infinite.
            Each link's own `budget` holds too.
        self_interference: `[..., N, K]` or one number. A link's own power, times this, adds to its
            interference, as with fixed beams in massive MIMO. It is over the direct gain.
        limit_gains, limit: `[..., N, K, L]` and `[..., L]`. For each l, the sum over tones and
            links of `limit_gains[n, k, l] * power[n, k]` is at most `limit[l]`. One limit with a
            gain for each link is `[K]` or `[K, 1]`. On one tone, `[*batch, K, L]` will do.
        max_tones: `[..., K]` or one number, the most tones on which a link sends; `inf` for any.
        orthogonal: whether the links of one station never share a tone, as in OFDMA. With no
            `station`, no two links do: the paper's FDMA. Like `station`, it is never traced.
        min_power: `[..., N, K]` or one number, the least power that a user puts on a tone. Under
            `max_tones` or `orthogonal` a power is either zero or at least this. Floors that exceed
            a mask, a budget or a limit are an error.
    """

    noise: Float[Array, "*batch N K"]
    crosstalk: Float[Array, "*batch N K K"]
    budget: Float[Array, "*batch K"]
    weights: Float[Array, "*batch K"] | None
    mask: Float[Array, "*batch N K"] | None
    min_rate: Float[Array, "*batch K"] | None = None
    max_sinr: Float[Array, "*batch N K"] | None = None
    station: Int[np.ndarray, " K"] | None = None
    station_budget: Float[Array, "*batch S"] | None = None
    self_interference: Float[Array, "*batch N K"] | None = None
    limit_gains: Float[Array, "*batch N K L"] | None = None
    limit: Float[Array, "*batch L"] | None = None
    max_tones: Float[Array, "*batch K"] | None = None
    orthogonal: bool = False
    min_power: Float[Array, "*batch N K"] | None = None

    @public
    def __init__(
        self,
        noise: ArrayLike,
        crosstalk: ArrayLike,
        budget: ArrayLike,
        weights: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        *,
        min_rate: ArrayLike | None = None,
        max_sinr: ArrayLike | None = None,
        station: ArrayLike | None = None,
        station_budget: ArrayLike | None = None,
        self_interference: ArrayLike | None = None,
        limit_gains: ArrayLike | None = None,
        limit: ArrayLike | None = None,
        max_tones: ArrayLike | None = None,
        orthogonal: bool = False,
        min_power: ArrayLike | None = None,
    ) -> None:
        stored = checked_fields(given_fields(locals()))
        absent = {name: None for name in FIELDS if name not in stored}
        for name, values in (stored | absent).items():
            object.__setattr__(self, name, values)

    @classmethod
    @public
    def from_gains(
        cls,
        gains: ArrayLike,
        noise: Quantity,
        budget: Quantity,
        *,
        gap: Quantity = 1.0,
        weights: Quantity | None = None,
        mask: Quantity | None = None,
        axes: Axes | None = None,
        kind: str | None = None,
        min_rate: Quantity | None = None,
        max_sinr: Quantity | None = None,
        station: Quantity | None = None,
        station_budget: Quantity | None = None,
        self_interference: Quantity | None = None,
        limit_gains: Quantity | None = None,
        limit: Quantity | None = None,
        max_tones: Quantity | None = None,
        orthogonal: bool = False,
        min_power: Quantity | None = None,
        tone_spacing: float | str | None = None,
        symbol_rate: float | str | None = None,
    ) -> "Problem":
        """Build a problem from physical gains.

        Known values are normalised in float64 on the host, so gains of 1e-22 are safe in float32.
        As in `load`, all but the gains may be text with a unit: "-100dBm", "12.8dB" or "1bit". If
        one power has a unit then all need one, and the problem is in watts.

        Args:
            gains: `[..., N, K, K]`, power gains indexed `[tone, tx, rx]`. Transmitter k serves
                receiver k. Complex values are amplitudes, and are squared.
            noise: the noise power at each receiver on one tone, in the unit of `budget`: one
                number, `[K]`, or `[..., N, K]`.
            budget, weights, mask, min_rate, station, station_budget: as in `Problem`.
            limit_gains, limit, max_tones, orthogonal, min_power: as in `Problem`.
            self_interference: a power gain, shaped like `noise`. The link's own power, times this,
                adds to its interference.
            max_sinr: as in `Problem`. It caps the SINR that is left after the gap.
            gap: the SNR gap as a linear ratio, shaped like `noise`. It divides the direct gains.
            axes: the order of `gains`, which three axes need unless the first has length 1:
                "tone,tx,rx", "batch,rx,tx" for channels of one tone, "tx*rx,batch" for flattened
                matrices, or "tone" for one link. Gains by user and base station are
                "rx,station,tone" in a downlink and "tx,station,tone" in an uplink, with each
                user's `station`; one cell is "rx,tone" or "tx,tone". It reorders nothing else. On
                one tone, the arrays shaped like `noise` may also be `[*batch, K]`, and for one
                link `[*batch, N]`.
            kind: "power", "amplitude", "db" or "loss-db". Without it, an SNR that no link has is
                refused, as the sign of decibels or of a wrong unit.
            tone_spacing: in hertz, or text such as "15kHz", for powers such as "-140dBm/Hz".
            symbol_rate: symbols a second, for a target in bit/s. By default, `tone_spacing`.
        """
        arguments = dict(locals())
        with naming_keywords():
            links, gaps, fields, taken_for = physical_fields(arguments)
            noise, own = fields["noise"], fields.get("self_interference")
            rest = fields | over_direct_gain(links, noise, gaps, own)
            with plausibility.trusting("crosstalk"):
                problem = cls(**rest)
            if kind is None:
                sigma = plausibility.with_plausible_snr(rest, links, taken_for)
                if sigma is not rest["noise"]:
                    object.__setattr__(
                        problem, "noise", jnp.broadcast_to(sigma, problem.noise.shape)
                    )
        if v.is_traced(links):
            marked = differentiable_at_zero_gain(arrays_of(problem), links, noise, gaps, own)
            for name, x in marked.items():
                object.__setattr__(problem, name, x)
        return problem

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.noise.shape[:-2]

    @property
    def tones(self) -> int:
        return self.noise.shape[-2]

    @property
    def users(self) -> int:
        return self.noise.shape[-1]

    def __repr__(self) -> str:
        headline = describing.sizes(self.noise)
        if headline and hasattr(self.noise, "dtype"):
            headline += f", {self.noise.dtype}"
        lines = {
            # An optional array is named even where its values cannot be seen.
            name: describing.spread(x, "nats" if FIELDS[name].unit is Unit.RATE else "")
            or ("" if FIELDS[name].required else "given")
            for name, x in arrays_of(self).items()
            # These may be too large to read for this.
            if name not in ("noise", "crosstalk", "limit_gains")
        }
        if self.station is not None and "station_budget" in lines:
            stations = describing.counted(len(set(self.station.tolist())), "station")
            lines["station_budget"] += f", at {stations}"
        if self.orthogonal:
            whose = "links" if self.station is None else "links of a station"
            lines["orthogonal"] = f"no two {whose} share a tone"
        return describing.summary(self, headline, lines)

    @public
    def __getitem__(self, index: Any) -> "Problem":
        """Select channels. The index applies to the batch axes alone."""
        return select_channels(self, self.batch_shape, index)

    def tree_flatten(self) -> tuple[list[Any], _Statics]:
        station = None if self.station is None else tuple(self.station.tolist())
        return [getattr(self, name) for name in ARRAYS], _Statics(station, self.orthogonal)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], _Statics]:
        leaves, statics = self.tree_flatten()
        return list(zip(map(jax.tree_util.GetAttrKey, ARRAYS), leaves, strict=True)), statics

    @classmethod
    def tree_unflatten(cls, statics: _Statics, leaves: Any) -> "Problem":
        # JAX also rebuilds problems from gradients and placeholders, which must not be validated.
        problem = object.__new__(cls)
        for name, leaf in zip(ARRAYS, leaves, strict=True):
            object.__setattr__(problem, name, leaf)
        if statics.station is not None:
            object.__setattr__(problem, "station", frozen_stations(statics.station))
        object.__setattr__(problem, "orthogonal", statics.orthogonal)
        return problem


def fields_of(problem: Problem) -> dict[str, Any]:
    """The fields that `problem` has, by name."""
    return {name: x for name in FIELDS if is_set(x := getattr(problem, name))}


def arrays_of(problem: Problem) -> dict[str, Array]:
    """The arrays that `problem` has, by name. `station` and `orthogonal` are not among them."""
    return {name: x for name in ARRAYS if (x := getattr(problem, name)) is not None}


def with_arrays(problem: Problem, **arrays: Array | None) -> Problem:
    """`problem` with some arrays replaced or removed, and nothing checked or broadcast.

    `orthogonal=None` removes that too.
    """
    fields = fields_of(problem) | arrays
    has_stations = fields.get("station_budget") is not None
    station = problem.tree_flatten()[1].station if has_stations else None
    statics = _Statics(station, is_set(fields.get("orthogonal")))
    return Problem.tree_unflatten(statics, [fields.get(name) for name in ARRAYS])


def without_constraints(problem: Problem) -> Problem:
    """`problem` with its channels, budgets, weights and mask, and none of its constraints."""
    return with_arrays(problem, **{name: None for name, x in FIELDS.items() if x.constraint})


def is_valid(problem: Problem) -> Bool[Array, "*batch"]:
    """Which channels the constructor would accept: its check, for use under `jit`."""
    # |x| - x is zero just where x is finite and not negative, and a product is quicker than `all`.
    excess = (abs(problem.crosstalk) - problem.crosstalk).reshape(*problem.batch_shape, -1)
    valid = excess @ jnp.ones(excess.shape[-1], excess.dtype) == 0
    for name, values in arrays_of(problem).items():
        if name != "crosstalk":
            valid &= FIELDS[name].rule.accepts(values).all(range(-len(FIELDS[name].axes), 0))
    return valid if problem.min_power is None else valid & floors.fit(fields_of(problem))


def require_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem is a {type(problem).__name__}; build one with jaxspec.Problem(...) or "
            "jaxspec.Problem.from_gains(...)"
        )


def broadcast_problem(problem: Problem, batch: tuple[int, ...]) -> Problem:
    """The same problem with the batch shape `batch`."""
    if batch == problem.batch_shape:
        return problem
    widened = {
        name: jnp.broadcast_to(x, batch + x.shape[-len(FIELDS[name].axes) :])
        for name, x in arrays_of(problem).items()
    }
    return with_arrays(problem, **widened)


def with_power(
    problem: Problem,
    power: PowerLike,
    name: str = "power",
    rule: v.Rule = v.NON_NEGATIVE,
    residue: float | v.Values = RESIDUE,
) -> tuple[Problem, Float[Array, "*batch N K"]]:
    """Validate an allocation for `problem`, and broadcast both to one batch shape.

    Every power enters here. On one tone it may be `[*batch, K]`, and for one link `[*batch, N]`.
    Negative entries within the share `residue` of the budget become zero. Entries that then break
    `rule` raise, or if traced are NaN.
    """
    require_problem(problem)
    values = given = v.as_values(name, power_of(power))
    shape = (problem.tones, problem.users)
    if values.shape[-1:] == (problem.tones * problem.users,):
        values = with_tone_and_user(values, max(len(problem.batch_shape), 1), *shape)
    own = v.require_trailing(name, values, shape, "tone, user", broadcast=False)
    batch = plausibility.broadcast_batches(**{"problem": problem.batch_shape, name: own})
    cleared = clear_residue(values, problem.budget, problem.mask, residue)
    accepted = rule.accepts(cleared)
    if v.is_traced(cleared):
        cleared = jnp.where(accepted, cleared, jnp.nan)
    elif not accepted.all():
        # The batch may have widened it. The error has the index that the user knows.
        places = np.broadcast_to(np.arange(given.size).reshape(values.shape), accepted.shape)
        excused = np.arange(given.size).reshape(given.shape) != places[~accepted][0]
        v.require(name, given, rule, unless=excused)
    values = jnp.broadcast_to(v.to_device(name, cleared), batch + shape)
    return broadcast_problem(problem, batch), values.astype(problem.noise.dtype)
