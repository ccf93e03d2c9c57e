"""A binder of DSL lines as a `Problem`. Powers are in watts."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxspec.model import validation as v
from jaxspec.model.problem import Problem
from jaxspec.model.public import public
from jaxspec.scenarios.drawing import require_room
from jaxspec.scenarios.dsl_cable import DISTANCE, cable_gain, fext_coupling

TONE_SPACING = 4312.5  # Hz
SYMBOL_RATE = 4000.0  # a second
NOISE_DBM_PER_HZ = -140.0
GAP_DB = 12.8
# A whole budget on a tone this weak gives under 1e-13 bits. Calling it dead keeps the ratios of
# the gains within float32.
WEAKEST_GAIN = 1e-25


class Service(NamedTuple):
    bands_hz: tuple[tuple[float, float], ...]
    budget_dbm: float
    mask_dbm_per_hz: float
    upstream: bool


SERVICES = {
    "adsl-down": Service(((138e3, 1104e3),), 20.4, -36.5, upstream=False),
    "vdsl-up": Service(((3.75e6, 5.2e6), (8.5e6, 12e6)), 11.5, -60.0, upstream=True),
}


@public
def dsl(
    start: ArrayLike = (0.0, 4.0),  # type: ignore[assignment]
    end: ArrayLike = (5.0, 7.0),  # type: ignore[assignment]
    *,
    service: str = "adsl-down",
    gauge: int = 26,
    noise: ArrayLike | None = None,
    budget: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    gap: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    max_bits: ArrayLike | None = None,
    min_rate: ArrayLike | None = None,
) -> Problem:
    """Lines that share one cable, with far-end crosstalk. By default, the near-far pair.

    Args:
        start: `[..., K]` or one number, where each line leaves the network (the central office or
            a remote terminal), in kilometres along the cable.
        end: `[..., K]`, where it reaches the customer.
        service: "adsl-down" or "vdsl-up" (band plan 998). It sets the tones and the direction.
        gauge: 24 or 26 AWG.
        noise, budget, mask, gap, weights: as in `Problem.from_gains`, in watts, in place of the
            service's own. `mask=inf` lifts the mask.
        max_bits: the most bits that a tone carries, shaped like `mask`. A modem's is 15. By default
            there is no cap, and a short line shows more than a modem would reach.
        min_rate: `[..., K]`, each line's least rate in nats a symbol. `nats_per_symbol` converts
            from Mbit/s.
    """
    gains, plan = dsl_gains(start, end, service=service, gauge=gauge), SERVICES[service]
    dead = (gains < WEAKEST_GAIN) & np.eye(gains.shape[-1], dtype=bool)
    return Problem.from_gains(
        v.namespace(gains).where(dead, 0.0, gains),
        _watts(NOISE_DBM_PER_HZ) * TONE_SPACING if noise is None else noise,
        _watts(plan.budget_dbm) if budget is None else budget,
        mask=_watts(plan.mask_dbm_per_hz) * TONE_SPACING if mask is None else mask,
        gap=10 ** (GAP_DB / 10) if gap is None else gap,
        weights=weights,
        axes="...,tone,tx,rx",
        kind="power",
        max_sinr=None if max_bits is None else sinr_of_bits("max_bits", max_bits),
        min_rate=min_rate,
    )


@public
def dsl_gains(
    start: ArrayLike, end: ArrayLike, *, service: str = "adsl-down", gauge: int = 26
) -> Float[Array | np.ndarray, "*batch N K K"]:
    """The power gains `[..., tone, tx, rx]` behind `dsl`, before the gap."""
    xp = v.namespace(start, end)
    first, last = (xp.atleast_1d(v.as_values(n, x)) for n, x in (("start", start), ("end", end)))
    v.require("start", first, DISTANCE)
    v.require("end", last, DISTANCE)
    try:
        first, last = xp.broadcast_arrays(first, last)
    except ValueError:
        raise ValueError(
            f"start has shape {first.shape} and end {last.shape}; give one of each for every line"
        ) from None
    if not v.is_traced(first, last):
        fix = "a line must end beyond its start, whichever way its signal goes"
        v.require("end", last, v.Rule(lambda x: x > first, fix))
    valid = DISTANCE.accepts(first) & DISTANCE.accepts(last) & (last > first)

    frequency = dsl_frequencies(service)[:, None, None]
    require_room(math.prod(first.shape[:-1]), len(frequency), first.shape[-1])
    tx_start, tx_end = first[..., None, :, None], last[..., None, :, None]
    rx_start, rx_end = first[..., None, None, :], last[..., None, None, :]
    shared = xp.maximum(xp.minimum(tx_end, rx_end) - xp.maximum(tx_start, rx_start), 0)
    path = tx_end - rx_start if SERVICES[service].upstream else rx_end - tx_start
    own = np.eye(first.shape[-1], dtype=bool)
    coupling = xp.where(own, 1.0, fext_coupling(frequency, shared))
    gains = coupling * cable_gain(frequency, xp.maximum(path, 0), gauge)
    return xp.where(valid[..., None, None, :], gains, np.nan)  # Under `jit`: INVALID_INPUT.


def dsl_frequencies(service: str = "adsl-down") -> Float[np.ndarray, " N"]:
    """Each tone's frequency in hertz. A band includes its lower edge and not its upper one."""
    v.require_choice("service", service, tuple(SERVICES))
    edges = np.ceil(np.array(SERVICES[service].bands_hz) / TONE_SPACING)
    return np.concatenate([np.arange(low, high) for low, high in edges]) * TONE_SPACING


@public
def mbit_per_second(
    rates: ArrayLike, symbol_rate: float = SYMBOL_RATE
) -> Float[Array | np.ndarray, "..."]:
    """Rates in nats a symbol, as `solve` gives them, in Mbit/s."""
    return v.as_values("rates", rates) * _mbit_per_nat(symbol_rate)


@public
def nats_per_symbol(
    mbit_per_second: ArrayLike, symbol_rate: float = SYMBOL_RATE
) -> Float[Array | np.ndarray, "..."]:
    """Rates in Mbit/s as nats a symbol, as `min_rate` takes them."""
    return v.as_values("mbit_per_second", mbit_per_second) / _mbit_per_nat(symbol_rate)


def _mbit_per_nat(symbol_rate: float) -> v.Values:
    per_second = v.as_values("symbol_rate", symbol_rate)
    v.require("symbol_rate", per_second, v.Rule(v.RATIO.accepts, "use a positive number a second"))
    return per_second / (1e6 * np.log(2))


def sinr_of_bits(name: str, max_bits: ArrayLike) -> v.Values:
    bits = v.as_values(name, max_bits)
    rule = v.Rule(
        lambda x: (x > 0) & ((x <= 100) | (x == np.inf)),
        "use the bits on one tone, above 0 and at most 100, such as 15",
    )
    v.require(name, bits, rule)
    return 2**bits - 1


def _watts(dbm: float) -> float:
    return 10 ** (dbm / 10 - 3)
