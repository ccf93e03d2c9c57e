"""Twisted pairs: the loss of a line, and the far-end crosstalk between two."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxspec.model import validation as v
from jaxspec.model.public import public

TERMINATION_OHMS = 100.0
FEET_PER_KM = 1000 / 0.3048
# The 1% worst case of 49 disturbers, scaled to one: per foot of shared cable and per hertz squared.
FEXT_COUPLING = 8e-20 * (1 / 49) ** 0.6
# No DSL line is this long, so a larger number is in metres or feet.
LONGEST_KM = 30.0

DISTANCE = v.Rule(
    lambda x: (x >= 0) & (x <= LONGEST_KM), f"use kilometres, from 0 to {LONGEST_KM:g}"
)


class Cable(NamedTuple):
    """The fitted constants of the RLCG model, for one kilometre, in SI units."""

    r0c: float
    ac: float
    l0: float
    l_inf: float
    b: float
    fm: float
    c_inf: float
    g0: float
    ge: float


CABLES = {
    24: Cable(174.55888, 0.053073481, 617.29539e-6, 478.97099e-6, 1.1529766, 553760.63,
              50e-9, 234.87476e-15, 1.38),
    26: Cable(286.17578, 0.14769620, 675.36888e-6, 488.95186e-6, 0.92930728, 806338.63,
              49e-9, 43e-9, 0.70),
}  # fmt: skip


@public
def cable_gain(
    frequency: ArrayLike, length: ArrayLike, gauge: int = 26
) -> Float[Array | np.ndarray, "..."]:
    """The power gain of a pair between 100-ohm terminations. The two arrays broadcast.

    Args:
        frequency: in hertz.
        length: in kilometres.
        gauge: 24 or 26 AWG.
    """
    if gauge not in tuple(CABLES):
        raise ValueError(f"gauge is {gauge!r}; use 24 or 26 (AWG)")
    cable, xp = CABLES[gauge], v.namespace(frequency, length)
    f, km = v.as_values("frequency", frequency), v.as_values("length", length)
    v.require("frequency", f, v.Rule(v.RATIO.accepts, "use a positive number of hertz"))
    v.require("length", km, DISTANCE)
    v.common_batch(frequency=f.shape, length=km.shape)

    resistance = (cable.r0c**4 + cable.ac * f**2) ** 0.25
    bend = (f / cable.fm) ** cable.b
    inductance = (cable.l0 + cable.l_inf * bend) / (1 + bend)
    series = resistance + 2j * np.pi * f * inductance
    shunt = cable.g0 * f**cable.ge + 2j * np.pi * f * cable.c_inf
    impedance = xp.sqrt(series / shunt) / TERMINATION_OHMS
    mismatch = (impedance + 1 / impedance) / 2
    # 1 / (cosh x + mismatch * sinh x), written with exp(-x) so that a long line cannot overflow.
    decay = xp.exp(-xp.sqrt(series * shunt) * km)
    response = 2 * decay / (1 + mismatch + (1 - mismatch) * decay**2)
    return response.real**2 + response.imag**2


def fext_coupling(frequency: v.Values, shared_km: v.Values) -> v.Values:
    """Far-end crosstalk, as a factor on the gain of the path that it travels."""
    return (FEXT_COUPLING * FEET_PER_KM * frequency**2) * shared_km
