"""A slot's weights: the goal's gradient at the mean rates, raised for users behind their targets.

For proportional fairness the gradient is 1 / mean. See Stolyar, "On the Asymptotic Optimality of
the Gradient Scheduling Algorithm for Multiuser Throughput Allocation" (2005).

A target, or the common level of max-min, is a constraint with a multiplier. As in the exponential
method of multipliers,

    multiplier = its earlier value * (wanted rate / mean rate) ** penalty.

The earlier value is a running geometric mean of the user's weights. It stops moving only where the
mean rate is the wanted one, so the penalty leaves no lasting shortfall.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxspec.goals.goal import Goal
from jaxspec.model.schedule import SchedulerState
from jaxspec.scheduling.slopes import Rows, slopes_near

# After t slots the penalty is PENALTY * t ** GROWTH. One slot moves a mean by a share of about
# 1 / t, so with a growth below 1 the weights settle.
PENALTY, GROWTH = 1.0, 0.6
# The earlier value is a mean over about the last 1 / FORGETTING of the slots.
FORGETTING = 4.0
# A target is overshot by this many of the user's bursts, so that it holds whenever the run ends.
MARGIN = 1.0
# A user who has had no rate yet counts with this share of its rate alone, in one slot.
LEAST_SHARE = 1e-4
# The natural logarithm of the widest ratio of two weights that are not zero.
WIDEST_RATIO = 20.0


class Demand(NamedTuple):
    """What the mean rates are judged by. Without targets, they are zero."""

    goal: Goal
    weights: Rows
    targets: Rows


class SlotWeights(NamedTuple):
    """The largest weight of a row is 1. `log_weights` is for the next state."""

    weights: Rows
    log_weights: Rows
    is_finite: Bool[np.ndarray, " rows"]


def weigh(demand: Demand, state: SchedulerState, alone: Rows) -> SlotWeights:
    """The next slot's weights, where `alone` bounds the rates that it can give."""
    slots = int(state.slots[0]) + 1
    least = LEAST_SHARE * np.where(alone > 0, alone, 1)
    window = max(float(state.window[0]), 1.0)
    means = np.maximum(state.discounted, least) / window
    if demand.goal.is_minimum:
        logs = state.log_weights + _penalty(window) * np.log(demand.weights / means)
        logs = np.where(demand.weights > 0, logs, -np.inf)
    else:
        slopes = slopes_near(demand.goal, means, demand.weights, 1 / _penalty(window))
        logs = np.log(np.clip(slopes, 0, np.finfo(float).max))
    is_finite = ~np.isnan(logs).any(1)
    logs = np.where((alone > 0) & (demand.weights > 0) & is_finite[:, None], logs, -np.inf)
    # Scaled so that weights @ means is 1, they keep one unit from slot to slot.
    logs -= _finite(np.logaddexp.reduce(logs + np.log(means), 1, keepdims=True))

    burst = np.where(state.total > 0, state.squares / state.total, 0)
    wanted = slots * demand.targets + MARGIN * burst
    behind = np.log(wanted / np.maximum(state.total, least))
    multipliers = state.log_weights + _penalty(slots) * behind
    logs = np.where((demand.targets > 0) & (alone > 0), np.maximum(logs, multipliers), logs)

    largest = _finite(logs.max(1, keepdims=True))
    is_on, logs = logs > -np.inf, np.maximum(logs, largest - WIDEST_RATIO)
    step = FORGETTING / (slots + FORGETTING)
    return SlotWeights(
        weights=np.where(is_on, np.exp(logs - largest), 0),
        log_weights=state.log_weights + np.where(is_on, step * (logs - state.log_weights), 0),
        is_finite=is_finite,
    )


def _penalty(slots: float) -> float:
    return PENALTY * slots**GROWTH


def _finite(x: Float[np.ndarray, "rows 1"]) -> Float[np.ndarray, "rows 1"]:
    return np.where(np.isfinite(x), x, 0)
