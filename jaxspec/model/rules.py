"""The values that an argument may take. This imports no arrays, so that the flags can use it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

# A NumPy array while the values are known, a JAX tracer under a transformation.
Values = Any


class Rule(NamedTuple):
    """A test of each entry, for NumPy and JAX arrays alike, and what to do where it fails."""

    accepts: Callable[[Values], Values]
    fix: str


POSITIVE = Rule(
    lambda x: x > 0, "use a positive linear power (not dB), or inf for an unusable tone"
)
NON_NEGATIVE = Rule(
    lambda x: (x >= 0) & (x < math.inf), "use a finite linear value (not dB) that is zero or more"
)
CAP = Rule(lambda x: x >= 0, "use a linear power (not dB) that is zero or more, or inf for no cap")
RATIO = Rule(
    lambda x: (x > 0) & (x < math.inf),
    "use a positive linear ratio: 10 ** (dB / 10), or 1 for none",
)
FINITE = Rule(lambda x: abs(x) < math.inf, "use a finite number")
TARGET = Rule(
    NON_NEGATIVE.accepts, "use a finite rate in nats that is zero or more; 0 is no target"
)
SINR_CAP = Rule(
    POSITIVE.accepts, "use a positive linear ratio (not dB), such as 2**15 - 1, or inf for no cap"
)
SHARED_BUDGET = Rule(
    CAP.accepts, "use a linear power (not dB) that is zero or more, or inf for no limit"
)
TONE_COUNT = Rule(
    lambda x: (x >= 0) & (x == x.round()), "use a whole number of tones, or inf for no limit"
)
SWITCH = Rule(lambda x: (x == 0) | (x == 1), "use 1 for True or 0 for False")
STATION = Rule(
    lambda x: (x >= 0) & (x < 2**31) & (x == x.round()), "number the stations 0, 1, 2, ..."
)
