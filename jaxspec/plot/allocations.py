"""Read powers as `with_power` does, also for a plot that is not given the problem."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxspec.model import validation as v
from jaxspec.model.axes import with_tone_and_user
from jaxspec.model.problem import Problem, with_power
from jaxspec.model.residue import RESIDUE, clear_residue
from jaxspec.model.solution import Solution
from jaxspec.plot import inputs


def channel_power(
    power: Any,
    problem: Problem | None,
    channel: inputs.Channel,
    *,
    one_link: bool,
    batch: tuple[int, ...] | None = None,
    doubtful_tones: float = math.inf,
) -> Float[np.ndarray, "N K"]:
    """One channel's powers. Without `problem`, `channel` says how many axes are the batch.

    Args:
        one_link: whether an array with one axis after its batch holds tones rather than users.
        batch: that of what is drawn with the powers, if anything is.
        doubtful_tones: refuse a matrix of this many rows, which may be tones or channels.
    """
    result = inputs.unwrapped(power)
    values = inputs.as_array("power", result.power if isinstance(result, Solution) else result)
    if problem is not None:
        values = np.asarray(with_power(problem, values)[1])
    elif not isinstance(result, Solution):
        values = _with_both_axes(values, channel, one_link, batch or (), doubtful_tones)
    if values.ndim == 2 and batch is None and channel is not None:
        values = values[None]  # There is no other channel, so another index is an error.
    chosen = inputs.one_channel("power", values, 2, channel)
    # The most that any user spends stands in for the budget.
    most = np.where(np.isfinite(values), values, 0).sum(-2).max()
    chosen = np.asarray(clear_residue(chosen, np.array([most]), None, RESIDUE))
    v.require("power", chosen, v.NON_NEGATIVE)
    return chosen


def _with_both_axes(
    given: Float[np.ndarray, "..."],
    channel: inputs.Channel,
    one_link: bool,
    batch: tuple[int, ...],
    doubtful_tones: float,
) -> Float[np.ndarray, "*batch N K"]:
    if not given.ndim:
        raise ValueError("power is one number; it must be [..., tone, user]")
    rank, last = 0 if channel is None else len(inputs.as_index(channel)), given.shape[-1]
    values = with_tone_and_user(given, rank, *((last, 1) if one_link else (1, last)))
    if values.ndim > given.ndim and batch and values.shape[:-2] not in ((), batch):
        raise ValueError(
            f"power has shape {given.shape}, which does not fit the batch shape {batch}; give each "
            "channel a row, or if these are tones, pass problem="
        )
    if given.ndim == 2 and channel is None and len(given) >= doubtful_tones:
        raise ValueError(
            f"power has shape {given.shape}, whose rows may be {len(given)} tones or channels; for "
            "channels, choose one with channel=, and for tones, pass problem= or power[None]"
        )
    return values
