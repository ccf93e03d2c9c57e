"""The curve from SINR to rate, with its inverse and its derivatives.

A link that sends the power S against the interference plus noise X gets, in nats,

    r = ln(1 + S / X),    dr/dS = 1 / (X + S),    dr/dX = -S / (X (X + S)).

These are equation (1) and Proposition 3.1 of Hayashi and Luo. Throughout the code `interference`
is this X: it includes the noise and any self-interference, and is infinite for a receiver that
cannot hear its transmitter.
Derivatives are products of ratios, because the paper's 1 / X - 1 / (X + S) cancels at a low SINR.

Each function works entry by entry, on JAX arrays or on NumPy's. `bounds/` has arithmetic of its
own, since a proof must bound its rounding.
"""

from typing import Any

import numpy as np

from jaxspec.kernels import elementary
from jaxspec.kernels.lanes import AnyArray, namespace, quotient


def link_rate(power: AnyArray, interference: AnyArray) -> AnyArray:
    """r. Infinite interference gives zero, and zero derivatives."""
    xp, deaf = namespace(power, interference), interference == np.inf
    return xp.where(deaf, 0, rate_of_sinr(power / xp.where(deaf, 1, interference)))


def rate_of_sinr(sinr: AnyArray) -> AnyArray:
    return np.log1p(sinr) if namespace(sinr) is np else elementary.log1p(sinr)


def sinr_of_rate(rate: AnyArray) -> AnyArray:
    """The S / X that gives `rate`."""
    return namespace(rate).expm1(rate)


def rate_at_cap(max_sinr: AnyArray) -> AnyArray:
    """The most that a tone carries: infinite where there is no cap, with a zero derivative."""
    xp, is_capped = namespace(max_sinr), max_sinr < np.inf
    return xp.where(is_capped, rate_of_sinr(xp.where(is_capped, max_sinr, 0)), xp.inf)


def sinr_without_self(sinr: AnyArray, own: AnyArray) -> AnyArray:
    """The S / X, with X from the others alone, that gives `sinr` under self-interference `own`.

    That turns a ratio s into s / (1 + own s), so from 1 / own on it is infinite.
    """
    xp = namespace(sinr, own)
    left = 1 - own * xp.where(sinr < np.inf, sinr, 0)
    return xp.where(left > 0, sinr / xp.where(left > 0, left, 1), np.inf)


def water_level(power: AnyArray, interference: AnyArray, own: AnyArray) -> AnyArray:
    """The inverse of the rate's slope by S, with X from the others alone. At own = 0, X + S."""
    return (interference + (1 + own) * power) * (1 + own * (power / interference))


def power_at_level(level: AnyArray, interference: AnyArray, own: AnyArray) -> AnyArray:
    """The S >= 0 with that `water_level`: the root of a quadratic, in its stable form."""
    xp = namespace(level, interference)
    depth, linear = xp.where(level > interference, level - interference, 0), 1 + 2 * own
    return 2 * depth / (linear + xp.sqrt(linear**2 + 4 * own * (1 + own) * (depth / interference)))


def capped_rate(power: AnyArray, interference: AnyArray, max_sinr: AnyArray | None) -> AnyArray:
    """r, cut at the cap. On the cap, its derivatives are those from below."""
    rate = link_rate(power, interference)
    if max_sinr is None:
        return rate
    most = rate_at_cap(max_sinr)
    return namespace(rate, most).where(rate > most, most, rate)


def rate_of_two_tones(
    power: AnyArray, interference: AnyArray, max_sinr: AnyArray | None
) -> AnyArray:
    """`capped_rate`, summed over a first axis of one or two, with a single logarithm."""
    sinr = power / interference
    if max_sinr is not None:
        sinr = namespace(sinr).minimum(sinr, max_sinr)
    return rate_of_sinr(sinr[0] if len(sinr) == 1 else sinr[0] + sinr[1] + sinr[0] * sinr[1])


def rate_by_power(power: AnyArray, interference: AnyArray, factor: Any = 1) -> AnyArray:
    """`factor` times dr/dS."""
    return over(factor, interference + power)


def signal_share(power: AnyArray, interference: AnyArray) -> AnyArray:
    """S / (X + S), which is both dr / d ln S and -dr / d ln X."""
    return rate_by_power(power, interference, power)


def loss_by_interference(power: AnyArray, interference: AnyArray, factor: Any = 1) -> AnyArray:
    """`factor` times -dr/dX."""
    return over(factor * signal_share(power, interference), interference)


def second_derivatives(
    power: AnyArray, interference: AnyArray, factor: Any = 1
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """`factor` times X**2 d2r/dX2, -S X d2r/dSdX and -S**2 d2r/dS2. None is negative."""
    finite = namespace(interference).where(interference < np.inf, interference, 1)
    share, rest = signal_share(power, interference), over(finite, interference + power)
    weighted = factor * share
    return weighted * (1 + rest), weighted * rest, weighted * share


def rate_ratio(
    power: AnyArray, interference: AnyArray, old_power: AnyArray, old_interference: AnyArray
) -> AnyArray:
    """exp(r - old r), with no logarithm. The interference must be finite."""
    return (
        (interference + power) * old_interference / (interference * (old_interference + old_power))
    )


def best_power(level: AnyArray, interference: AnyArray, cap: AnyArray) -> AnyArray:
    """The S in [0, cap] that maximises r - S / level: water-filling to that level."""
    xp = namespace(level, interference)
    return xp.where(level > interference, xp.minimum(level - interference, cap), 0)


def over(top: Any, interference: AnyArray) -> AnyArray:
    """A quotient that is zero, derivatives and all, where the interference is infinite."""
    return quotient(top, interference, interference < np.inf)


def rate_between(sinr: AnyArray, new_sinr: AnyArray) -> AnyArray:
    """The rate at `new_sinr` less that at `sinr`, with no difference of logarithms."""
    return rate_of_sinr((new_sinr - sinr) / (1 + sinr))


def rate_change(
    power: AnyArray,
    interference: AnyArray,
    *,
    step: AnyArray,
    added: AnyArray,
    gross_added: AnyArray,
    new_interference: AnyArray,
    fraction: Any = 1,
) -> tuple[AnyArray, AnyArray]:
    """What a `fraction` of `step` adds to r; and a size, whose rounding bounds the error of that.

    A short step would lose every digit in a difference of two rates, so it is taken as

        ln(1 + (dS - S dX / X) / (X + S) * X / new X).

    Args:
        added: dX, the crosstalk of the whole step.
        gross_added: the crosstalk of its absolute value.
        new_interference: X after that fraction of the step.
    """
    xp, heard = namespace(power, interference), interference < np.inf
    old, new = xp.where(heard, interference, 1), xp.where(heard, new_interference, 1)
    common = fraction * (old / new)
    growth = (step - power * (added / old)) / (old + power) * common
    gross = (abs(step) + power * (gross_added / old)) / (old + power) * common
    # Below a half, 1 + growth is far from zero. Above it, the plain difference has digits to spare.
    short, before = gross < 0.5, rate_of_sinr(power / old)
    after = rate_of_sinr(xp.where(short, growth, xp.maximum(power + fraction * step, 0) / new))
    change = xp.where(short, after, after - before)
    size = xp.where(short, 2 * gross, after + before)
    return xp.where(heard, change, 0), xp.where(heard, size, 0)


def rate_for_autodiff(power: AnyArray, interference: AnyArray) -> AnyArray:
    """r, in a form whose automatic second derivatives keep their digits. X must be finite."""
    # The mixed derivative of log1p(S / X) loses a factor of S / X, and the difference of
    # logarithms loses X / S. Each is used where it loses nothing.
    xp, strong = namespace(power, interference), power > interference
    weak_rate = xp.log1p(xp.where(strong, 0, power) / interference)
    return xp.where(strong, xp.log(interference + power) - xp.log(interference), weak_rate)
