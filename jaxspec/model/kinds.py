"""What the numbers in an array of gains are: power gains, amplitudes or decibels.

The messages name flags. `from_gains` turns those into its keywords.
"""

import numpy as np

from jaxspec.model import validation as v
from jaxspec.model.units import from_db

KINDS = {
    "power": "power gains",
    "amplitude": "amplitudes",
    "db": "power gains in dB",
    "loss-db": "losses in dB",
}
#: The values that each kind may have, so that an error can show the user's own.
RULES = {
    "power": v.Rule(
        v.NON_NEGATIVE.accepts,
        "a power gain is finite and zero or more; if these are decibels, pass --kind db or --kind "
        "loss-db, and if they are signed amplitudes, --kind amplitude",
    ),
    "amplitude": v.FINITE,
    "db": v.Rule(lambda x: x < 3000, "use a number of dB, or -inf for no path"),
    "loss-db": v.Rule(lambda x: x > -3000, "use a number of dB, or inf for no path"),
}


def parse_kind(kind: str | None) -> str | None:
    if kind is not None:
        v.require_choice("--kind", kind := str(kind).lower().replace("_", "-"), tuple(KINDS))
    return kind


def kind_of(name: str, values: v.Values, stated: str | None) -> str:
    if values.dtype.kind != "c":
        return stated or "power"
    if stated not in (None, "amplitude"):
        raise ValueError(f"{name} is complex, so it holds amplitudes; leave out --kind {stated}")
    return "amplitude"


def as_power_gains(values: v.Values, kind: str) -> v.Values:
    if kind == "amplitude":
        with np.errstate(over="ignore"):
            return values.real**2 + values.imag**2
    return values if kind == "power" else from_db(-values if kind == "loss-db" else values)
