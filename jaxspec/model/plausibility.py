"""The valid arguments that are usually mistakes. Each has a meaning, so none is refused."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from jaxspec.model import validation as v
from jaxspec.model.doubts import Doubt, warn_if

# A short DSL line, or a radio at arm's length, reaches about 100 dB.
LOWEST_SNR_DB, HIGHEST_SNR_DB = -50.0, 130.0
# No path amplifies. A gain above this is relative to the noise, and then the SNR is modest.
AMPLIFYING_GAIN, HIGHEST_RELATIVE_SNR_DB = 30.0, 90.0
# Gains of three axes, the first this long, are as likely a batch of one-tone channels.
DOUBTFUL_TONES = 100
# A diagonal this near to 1 is 1, after rounding or a finite difference.
DIAGONAL_TOLERANCE = 1e-3


class SnrVerdict(NamedTuple):
    """What holds for most links, each on its best tone. Single fades decide nothing."""

    too_low: v.Values
    too_high: v.Values
    amplifies: v.Values
    snr: v.Values

    def __str__(self) -> str:
        decibels = np.median(10 * np.log10(self.snr[self.snr > 0]))
        side = "high" if self.too_high else "low"
        return f"a typical link's direct SNR is {decibels:.0f} dB, which is implausibly {side}"


def judge_snr(fields: Mapping[str, Any], gains: v.Values | None = None) -> SnrVerdict:
    """Judge the valid arguments of `Problem`, and the power gains that they came from."""
    snr = _best_snr(fields)
    xp, heard = v.namespace(snr, gains), (snr > 0).sum()
    direct = np.zeros((1, 1)) if gains is None else gains.diagonal(0, -2, -1)
    amplifies = (direct.max(-2) > AMPLIFYING_GAIN).mean() > 0.5
    highest = xp.where(amplifies, HIGHEST_RELATIVE_SNR_DB, HIGHEST_SNR_DB)
    return SnrVerdict(
        too_low=2 * ((snr > 0) & (snr < 10 ** (LOWEST_SNR_DB / 10))).sum() > heard,
        too_high=2 * (snr > 10 ** (highest / 10)).sum() > heard,
        amplifies=amplifies,
        snr=snr,
    )


def warn_of_snr(fields: Mapping[str, Any], gains: v.Values | None = None) -> None:
    """An SNR that no link has is the sign of decibels, or of a wrong unit."""

    def is_absurd() -> v.Values:
        verdict = judge_snr(fields, gains)
        return verdict.too_low | verdict.too_high

    def message() -> str:
        verdict, advice = judge_snr(fields, gains), "check that noise and power are in one unit"
        if gains is None:
            return f"{verdict}; {advice}, and that noise is over the direct gain"
        if verdict.too_high and verdict.amplifies:
            return (
                f"{verdict}; if the gains are path losses in dB, pass 10 ** (-loss / 10); "
                f"otherwise {advice}"
            )
        return f"{verdict}; {advice}, and that the gains are linear power gains"

    warn_if(Doubt.SNR, is_absurd, message, reads=(dict(fields), gains))


def warn_of_diagonal(crosstalk: v.Values, noise: v.Values) -> None:
    """`Problem` takes the diagonal as 1, so whatever else it holds is lost."""

    def lost() -> v.Values:
        own = crosstalk.diagonal(0, -2, -1)
        other = (own != 0) & (abs(own - 1) > DIAGONAL_TOLERANCE) & (noise < np.inf)
        if not v.is_traced(other) and not other.any():
            return other
        return other & (crosstalk != crosstalk[..., :1, :1]).any((-2, -1))[..., None]

    def message() -> str:
        found = lost()
        value = np.broadcast_to(crosstalk.diagonal(0, -2, -1), found.shape)[found][0]
        return (
            f"crosstalk has {value:g} on its diagonal, which is taken as 1. If that is "
            "self-interference, pass it as self_interference=, and set the diagonal to 1; for "
            "power gains, use Problem.from_gains"
        )

    warn_if(Doubt.DIAGONAL, lambda: lost().any(), message, reads=(crosstalk, noise))


def warn_of_idle_stations(station: Int[np.ndarray, " K"], budget: v.Values) -> None:
    """A budget that no link draws on is the sign of one value a link, or of counting from 1."""
    count = budget.shape[-1] if budget.ndim else 1
    if count == 1 or not (idle := sorted(set(range(count)) - set(station.tolist()))):
        return

    def message() -> str:
        listed = ", ".join(map(str, idle[:5])) + ", ..." * (len(idle) > 5)
        return (
            f"station_budget has {count} values, but no link belongs to station {listed}; give "
            "one value for each station, not each link, and number the stations 0, 1, 2, ..."
        )

    if idle[-1] == count - 1:
        warn_if(Doubt.STATION, lambda: True, message)
    else:  # One number for all stations is stored for the gaps in their numbering too.
        warn_if(Doubt.STATION, lambda: (budget != budget[..., :1]).any(), message, reads=budget)


def warn_of_limits_by_link(gains: v.Values, limit: v.Values, users: int) -> None:
    """K gains on the last axis make K limits that count all links alike."""
    is_by_link = gains.shape[-1:] == (users,) != (1,) and gains.shape[-2:-1] in ((), (1,))
    warn_if(
        Doubt.LIMITS,
        lambda: is_by_link and limit.shape[-1:] in ((), (1,)),
        lambda: (
            f"limit_gains has shape {gains.shape}, which is read as {users} limits that each count "
            "all links alike. For one limit with a gain for each link, pass limit_gains[..., None]"
            f"; to confirm the limits, give limit {users} values"
        ),
    )


def broadcast_batches(**batches: tuple[int, ...]) -> tuple[int, ...]:
    """`common_batch`, with a warning if two arguments have one length on different axes."""
    batch = v.common_batch(**batches)
    aligned = {name: (1,) * (len(batch) - len(x)) + x for name, x in batches.items()}
    for i, j in itertools.combinations(range(len(batch)), 2):
        having = {(x[i] != 1, x[j] != 1): name for name, x in reversed(aligned.items())}
        if batch[i] == batch[j] != 1 and (True, True) not in having:
            outer, inner = having[True, False], having[False, True]
            message = (
                f"{outer} has the batch shape {batches[outer]} and {inner} has {batches[inner]}, "
                f"so each of {batch[i]} values meets each of {batch[i]} others in a batch of "
                f"{batch}. To pair them, remove the extra axis of length 1 from {outer} (a budget "
                "or weights have no tone axis); to confirm the grid, broadcast it to that batch"
            )
            warn_if(Doubt.BATCH, lambda: True, message.__str__)
            break
    return batch


def warn_of_many_tones(shape: tuple[int, ...]) -> None:
    """For gains whose axes are not stated."""
    warn_if(
        Doubt.AXES,
        lambda: len(shape) == 3 and shape[0] >= DOUBTFUL_TONES,
        lambda: (
            f"gains has shape {shape}, which is read as one channel with {shape[0]} tones. For "
            f"{shape[0]} channels of one tone, pass axes='batch,tx,rx' or axes='batch,rx,tx'; to "
            "confirm the tones, pass axes='tone,tx,rx'"
        ),
    )


def _best_snr(fields: Mapping[str, Any]) -> v.Values:
    """`[..., K]`, with each budget spread evenly. A mask or a station may be the real limit."""
    names = ("noise", "budget", "mask", "station_budget")
    noise, budget, mask, shared = (
        v.as_values(name, np.inf if fields.get(name) is None else fields[name]) for name in names
    )
    xp = v.namespace(noise, budget, mask, shared)
    if shared.ndim and shared.shape[-1] > 1:
        shared = shared[..., np.asarray(fields["station"], int)]
    even = xp.atleast_1d(xp.minimum(budget, shared))[..., None, :] / noise.shape[-2]
    with np.errstate(all="ignore"):
        if fields.get("limit") is not None:  # Roughly: the loosest limit, at the least gain.
            gains, limit = (v.as_values(x, fields[x]) for x in ("limit_gains", "limit"))
            xp = v.namespace(even, mask, gains, limit)
            least = xp.where(gains > 0, gains, np.inf).min(initial=np.inf)
            even = xp.minimum(even, xp.where(least < np.inf, limit.max(initial=0) / least, np.inf))
        return (xp.minimum(even, mask) / noise).max(-2)
