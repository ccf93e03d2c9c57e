"""An SNR that no link has is the sign of a wrong kind or unit. Say which is likely."""

import numpy as np
from jaxtyping import Float

from jaxspec.io.gains import Source
from jaxspec.model.problem import Problem

# A short DSL line, or a radio at arm's length, reaches about 100 dB.
LOWEST_SNR_DB, HIGHEST_SNR_DB = -50.0, 130.0
# No path amplifies. A gain above this is relative to the noise, and then the SNR is modest.
AMPLIFYING_GAIN, HIGHEST_RELATIVE_SNR_DB = 30.0, 90.0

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


def doubt_about(problem: Problem, source: Source) -> str | None:
    """A warning if the median link is absurd on its best tone. Single fades are no cause."""
    best = direct_snr_db(problem).max(-2)
    if not (heard := best[best > -np.inf]).size:
        return None
    snr = float(np.median(heard))
    amplifies = np.median(source.links.diagonal(0, -2, -1).max(-2)) > AMPLIFYING_GAIN
    if snr > (HIGHEST_RELATIVE_SNR_DB if amplifies else HIGHEST_SNR_DB):
        side, cause = "high", _TOO_HIGH.get(source.kind or "")
        if source.kind in ("db", "loss-db") and not amplifies:
            cause = None  # The sign is right.
    elif snr < LOWEST_SNR_DB:
        side, cause = "low", _TOO_LOW.get(source.kind or "")
    else:
        return None
    advice = f"{cause}; otherwise {_UNITS}" if cause else _UNITS
    return f"a typical link's direct SNR is {snr:.0f} dB, which is implausibly {side}; {advice}"
