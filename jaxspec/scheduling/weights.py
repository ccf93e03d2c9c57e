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
PENALTY, GROWTH = 0.25, 0.75
# The earlier value is a mean over about the last 1 / FORGETTING of the slots.
FORGETTING = 4.0
# A burst is a user's typical rate in a slot where it sends. A target is overshot by this many
# bursts, so that it holds whenever the run ends.
MARGIN = 2.0
# Each burst that a user falls behind raises the logarithm of its multiplier by at least this.
LEAST_GAIN = 0.25
# The first few slots cannot serve every target, and a multiplier that grew freely meanwhile would
# starve the other users for hundreds of slots. So its earlier value, times a burst, is at most this
# share of the slots so far.
WINDUP_LIMIT = 0.1
# One burst can put a user far ahead, and its multiplier would then sink too low to recover in time.
# So its earlier value, times its rate alone, is at least this. At 1 it would earn a whole slot.
LEAST_WEIGHT = 0.5
# A user who has had no rate yet counts with this share of its rate alone, in one slot.
LEAST_SHARE = 1e-4
# The natural logarithm of the widest ratio of two weights that are not zero.
WIDEST_RATIO = 20.0
# The gradient is a mean over rates within this share of the means, or 1 / penalty if that is less.
WIDEST_MEAN = 0.05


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
    slots, can_send = int(state.slots[0]) + 1, alone > 0
    least = LEAST_SHARE * np.where(can_send, alone, 1)
    window = max(float(state.window[0]), 1.0)
    means = np.maximum(state.discounted, least) / window
    logs = _log_slopes(demand, means, state.log_weights, _penalty(window))
    is_finite = ~np.isnan(logs).any(1)
    logs = np.where(can_send & (demand.weights > 0) & is_finite[:, None], logs, -np.inf)
    # Scaled so that weights @ means is 1, they keep one unit from slot to slot.
    logs -= _finite(np.logaddexp.reduce(logs + np.log(means), 1, keepdims=True))
    if (has_target := can_send & (demand.targets > 0)).any():
        raised = np.maximum(logs, _log_multipliers(demand.targets, state, least))
        logs = np.where(has_target, raised, logs)

    largest = _finite(logs.max(1, keepdims=True))
    is_on, logs = logs > -np.inf, np.maximum(logs, largest - WIDEST_RATIO)
    step = FORGETTING / (slots + FORGETTING)
    lowest = np.log(LEAST_WEIGHT * slots / (state.total_alone + alone))
    running = np.maximum(state.log_weights + step * (logs - state.log_weights), lowest)
    return SlotWeights(
        weights=np.where(is_on, np.exp(logs - largest), 0),
        log_weights=np.where(is_on, running, state.log_weights),
        is_finite=is_finite,
    )


def _log_slopes(demand: Demand, means: Rows, earlier: Rows, penalty: float) -> Rows:
    """Of the goal's gradient, up to a constant. A user whose rate would harm the goal gets -inf."""
    if demand.goal.is_minimum:
        return earlier + penalty * np.log(demand.weights / means)
    slopes = slopes_near(demand.goal, means, demand.weights, width=min(1 / penalty, WIDEST_MEAN))
    return np.log(np.clip(slopes, 0, np.finfo(float).max))


def _log_multipliers(targets: Rows, state: SchedulerState, least: Rows) -> Rows:
    slots, total = int(state.slots[0]) + 1, np.maximum(state.total, least)
    burst = np.maximum(state.squares / total, least)
    wanted = slots * targets + MARGIN * burst
    earlier = np.minimum(state.log_weights, np.log(WINDUP_LIMIT * slots / burst))
    penalty = np.maximum(_penalty(slots), LEAST_GAIN * total / burst)
    return earlier + penalty * np.log(wanted / total)


def _penalty(slots: float) -> float:
    return PENALTY * slots**GROWTH


def _finite(x: Float[np.ndarray, "rows 1"]) -> Float[np.ndarray, "rows 1"]:
    return np.where(np.isfinite(x), x, 0)
