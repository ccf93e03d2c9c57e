"""Refuse the arguments that have two meanings, and name the one that settles it.

Shapes are checked under `jit` too. Traced values cannot raise, so they become NaN, and `solve`
reports `INVALID_INPUT`.
"""

import contextlib
import contextvars
import itertools
from collections.abc import Iterator, Mapping
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from jaxspec.model import validation as v
from jaxspec.model.normalising import ZERO_GAIN

# A short DSL line, or a radio at arm's length, reaches about 100 dB.
LOWEST_SNR_DB, HIGHEST_SNR_DB = -50.0, 130.0
# No path amplifies. A gain above this is relative to the noise, and then the SNR is modest.
AMPLIFYING_GAIN, HIGHEST_RELATIVE_SNR_DB = 30.0, 90.0
# No loss in dB is larger. A descent may pass through larger gains, as at a short distance in a
# model without units, so where the outcome would be NaN and not an error, those are let be.
LARGEST_LOSS_DB = 400.0
# Entries this near are the same, but for rounding or a finite difference.
STEP = 2e-3

_SNR_FIELDS = ("noise", "budget", "mask", "station_budget", "limit_gains", "limit")
_TOO_HIGH = {
    "db": "if the values are path losses, pass --kind loss-db",
    "loss-db": "if the values are gains in dB, which are negative, pass --kind db",
    "power": "if the values are path losses in dB, pass --kind loss-db",
}
_trusted: contextvars.ContextVar[tuple[str, ...]] = contextvars.ContextVar("trusted", default=())


@contextlib.contextmanager
def trusting(*fields: Literal["crosstalk", "station"]) -> Iterator[None]:
    """Take these fields as they are, since jaxspec itself made them."""
    token = _trusted.set(_trusted.get() + fields)
    try:
        yield
    finally:
        _trusted.reset(token)


def with_plausible_snr(fields: Mapping[str, Any], gains: v.Values, kind: str) -> v.Values:
    """The noise among the arguments of `Problem`, unless the SNR is one that no link has.

    That is the sign of decibels or of a wrong unit. `kind` is what the `gains` were taken for.
    """
    arrays = {x: v.as_values(x, fields[x]) for x in _SNR_FIELDS if fields.get(x) is not None}
    if arrays.get("station_budget", np.ones(1)).shape[-1:] not in ((), (1,)):
        arrays["station_budget"] = arrays["station_budget"][..., np.asarray(fields["station"], int)]
    found = _judge_snr(arrays, gains)
    if v.is_traced(found):
        return fields["noise"] * jnp.where(found.too_low | found.too_high, np.nan, 1)
    if not (found.too_low or found.too_high):
        return fields["noise"]
    decibels = np.median(10 * np.log10(found.snr[found.snr > 0]))
    cause = _TOO_HIGH.get(kind) if found.too_high and found.amplifies else None
    raise ValueError(
        f"a typical link's direct SNR is {decibels:.0f} dB, which is implausibly "
        f"{'high' if found.too_high else 'low'}; {f'{cause}; otherwise ' if cause else ''}check "
        f"the units of --noise and --budget, and if all is as meant, confirm it with --kind {kind}"
    )


class _Snr(NamedTuple):
    """What holds for most links, each on its best tone. Single fades decide nothing."""

    snr: v.Values
    too_low: v.Values
    too_high: v.Values
    amplifies: v.Values


@v.compiled_if_traced
def _judge_snr(arrays: Mapping[str, v.Values], gains: v.Values) -> _Snr:
    """Each budget is spread evenly. A mask, a station or a limit may be the real bound."""
    if (xp := v.namespace(arrays, gains)) is jnp:
        arrays, gains = jax.lax.stop_gradient((arrays, gains))
    noise = arrays["noise"]
    budget = xp.minimum(arrays["budget"], arrays.get("station_budget", np.inf))
    even = xp.atleast_1d(budget)[..., None, :] / noise.shape[-2]
    with np.errstate(all="ignore"):
        if "limit" in arrays:  # Roughly: the loosest limit, at the least gain.
            counted, limit = arrays["limit_gains"], arrays["limit"].max(initial=0)
            least = xp.where(counted > 0, counted, np.inf).min(initial=np.inf)
            even = xp.minimum(even, xp.where(least < np.inf, limit / least, np.inf))
        snr = (xp.minimum(even, arrays.get("mask", np.inf)) / noise).max(-2)
    direct = gains.diagonal(0, -2, -1).max(-2)
    is_large = (direct > AMPLIFYING_GAIN) & (direct < (LARGEST_LOSS_DB if xp is jnp else np.inf))
    amplifies, heard = 2 * is_large.sum() > direct.size, (snr > 0).sum()
    highest = xp.where(amplifies, HIGHEST_RELATIVE_SNR_DB, HIGHEST_SNR_DB)
    too_low = 2 * ((snr > 0) & (snr < 10 ** (LOWEST_SNR_DB / 10))).sum() > heard
    too_high = 2 * (snr > 10 ** (highest / 10)).sum() > heard
    return _Snr(snr, too_low, too_high, amplifies)


def with_plain_diagonal(crosstalk: v.Values) -> v.Values:
    """`Problem` takes the diagonal as 1, so whatever else it holds would be lost."""
    if "crosstalk" in _trusted.get():
        return crosstalk
    if not v.is_traced(crosstalk) and np.isin(crosstalk.diagonal(0, -2, -1), (0, 1)).all():
        return crosstalk
    if v.is_traced(lost := _lost(crosstalk)):
        return crosstalk * jnp.where(lost[..., None], np.nan, 1)  # Its gradient is NaN too.
    if lost.any():
        index = np.argwhere(lost)[0].tolist()
        raise ValueError(
            f"crosstalk{index + index[-1:]} is on the diagonal, which must be 1 or 0. If it is "
            "self-interference, pass it as self_interference=, and set the diagonal to 1; for "
            "power gains, use Problem.from_gains"
        )
    return crosstalk


@v.compiled_if_traced
def _lost(crosstalk: v.Values) -> v.Values:
    """`[..., N, K]`. A constant matrix is short for its entries off the diagonal."""
    own = crosstalk.diagonal(0, -2, -1)
    most, least = crosstalk.max((-2, -1))[..., None], crosstalk.min((-2, -1))[..., None]
    is_set = (own > ZERO_GAIN) & (own < np.inf)
    # One entry was moved from zero, or all were, by far less than the crosstalk.
    is_step_from_zero = (own <= STEP) & (is_set.sum(-1, keepdims=True) == 1)
    is_step_from_zero |= own.max(-1, keepdims=True) <= STEP / 20 * most.clip(0, 1)
    varies = (least >= 0) & (least < (1 - 10 * STEP) * most)  # A bad entry has its own error.
    return is_set & (abs(own - 1) > STEP) & ~is_step_from_zero & varies


def require_no_idle_station(given: Any, station: Int[np.ndarray, " K"], budget: v.Values) -> None:
    """A budget that no link draws on is the sign of one value a link, or of counting from 1."""
    count = budget.shape[-1] if budget.ndim else 1
    idle = np.setdiff1d(np.arange(count), station)
    if count == 1 or not idle.size or "station" in _trusted.get():
        return
    if idle[-1] < count - 1:
        # One number for all stations is stored for the gaps in their numbering too, and
        # `dataclasses.replace` brings it back with the `Problem`'s own, read-only `station`.
        if v.is_traced(budget):
            if isinstance(given, np.ndarray) and not given.flags.writeable:
                return
        elif (budget == budget[..., :1]).all() or np.isinf(budget[..., idle]).all():
            return
    listed = ", ".join(map(str, idle[:5])) + ", ..." * (len(idle) > 5)
    raise ValueError(
        f"station_budget has {count} values, but no link belongs to station {listed}; give one "
        "value for each station, not each link, and number the stations 0, 1, 2, ..."
    )


def with_limit_axis(gains: v.Values, limit: v.Values, users: int) -> v.Values:
    """K gains beside one limit are those of the links. As K limits, only one of them would bind."""
    is_by_link = gains.shape[-1:] == (users,) != (1,) and gains.shape[-2:-1] in ((), (1,))
    if not is_by_link or limit.shape[-1:] not in ((), (1,)):
        return gains
    if gains.size == users:
        return gains.reshape(users, 1)
    raise ValueError(
        f"limit_gains has shape {gains.shape}, which may be one limit with a gain for each link, "
        f"or {users} limits; for one, pass limit_gains[..., None], and for {users}, give limit "
        f"{users} values"
    )


def broadcast_batches(**batches: tuple[int, ...]) -> tuple[int, ...]:
    """`common_batch`, unless two arguments have one length on different axes."""
    batch = v.common_batch(**batches)
    aligned = {name: (1,) * (len(batch) - len(x)) + x for name, x in batches.items()}
    for i, j in itertools.combinations(range(len(batch)), 2):
        having = {(x[i] != 1, x[j] != 1): name for name, x in reversed(aligned.items())}
        if batch[i] == batch[j] > 1 and (True, True) not in having:
            outer, inner = having[True, False], having[False, True]
            raise ValueError(
                f"{outer} has the batch shape {batches[outer]} and {inner} has {batches[inner]}, "
                f"so each of {batch[i]} values would meet each of {batch[i]} others. To pair "
                f"them, remove the extra axis of length 1 from {outer} (a budget or weights have "
                f"no tone axis); for the whole grid, broadcast it to the batch shape {batch}"
            )
    return batch
