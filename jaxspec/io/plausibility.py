"""The signs that a file was misread, such as an SNR that no link has, with their likely cause."""

from collections.abc import Collection

import numpy as np
from jaxtyping import Float

from jaxspec.io.gains import Source
from jaxspec.io.unused import doubts_about_unused, listing
from jaxspec.model.plausibility import judge_snr
from jaxspec.model.problem import Problem

_UNITS = "check the units of --noise and --budget"
_TOO_HIGH = {
    "db": "if the values are path losses, pass --kind loss-db",
    "loss-db": "if the values are gains in dB, which are negative, pass --kind db",
    "power": "if the values are path losses in dB, pass --kind loss-db, and if they are "
    "amplitudes, --kind amplitude",
}
_TOO_LOW = {
    "loss-db": "if the values are gains or SNRs in dB, pass --kind db",
    "amplitude": "if the values are power gains already, pass --kind power",
}


def direct_snr_db(problem: Problem) -> Float[np.ndarray, "*batch N K"]:
    """With each budget spread evenly over the tones; -inf where there is no signal."""
    with np.errstate(divide="ignore"):
        even = np.asarray(problem.budget, float)[..., None, :] / problem.tones
        return 10 * (np.log10(even) - np.log10(np.asarray(problem.noise, float)))


def doubts_about(problem: Problem, source: Source, given: Collection[str]) -> tuple[str, ...]:
    """Every warning about a file. `given` are the settings that the user stated."""
    unused = doubts_about_unused(source.unused, {*given, *source.stored})
    noise = np.asarray(problem.noise)
    if source.unused and not unused and source.links.any() and np.isinf(noise).all():
        unused.append(
            f"every direct gain is zero, and {listing(source.unused)} is not used; put the direct "
            "gains on the diagonal"
        )
    return *source.doubts, *unused, *filter(None, [_doubt_about_snr(problem, source)])


def _doubt_about_snr(problem: Problem, source: Source) -> str | None:
    """A warning if the median link is absurd on its best tone. Single fades are no cause."""
    verdict = judge_snr(vars(problem), source.links)
    if verdict.too_high:
        cause = _TOO_HIGH.get(source.kind or "")
        if source.kind in ("db", "loss-db") and not verdict.amplifies:
            cause = None  # The sign is right.
    elif verdict.too_low:
        cause = _TOO_LOW.get(source.kind or "")
    else:
        return None
    advice = f"{cause}; otherwise {_UNITS}" if cause else _UNITS
    return f"{verdict}; {advice}"
