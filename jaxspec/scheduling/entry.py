"""`schedule`: check the arguments, and solve one slot after another.

The loop is on the host, and each slot is one batched call. So the number of slots is no shape of
any program, and Ctrl-C acts between two slots.
"""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxspec.batching.entry import is_staged
from jaxspec.batching.progress import progress_bar
from jaxspec.driver.dispatch import dispatch_on_host
from jaxspec.driver.loop import Inputs
from jaxspec.driver.plan import Request
from jaxspec.goals.names import GoalLike, name_of
from jaxspec.goals.standard import LeastPower
from jaxspec.kernels.assignment import strongest
from jaxspec.kernels.block import host_block
from jaxspec.kernels.constraints import misses_target, tolerance
from jaxspec.kernels.limits import most_power
from jaxspec.kernels.method import Method, require_runnable
from jaxspec.machine import near
from jaxspec.methods.auto.method import Auto
from jaxspec.methods.stages import slot_stages
from jaxspec.model.constraints import is_exclusive
from jaxspec.model.problem import Problem, require_problem, with_arrays
from jaxspec.model.public import public
from jaxspec.model.schedule import Schedule, SchedulerState
from jaxspec.model.solution import Status
from jaxspec.model.validation import require_count
from jaxspec.scheduling.policy import policy_of
from jaxspec.scheduling.slopes import Rows, require_concave, value_at
from jaxspec.scheduling.state import advanced, best_recent, first_state, resumed, state_of
from jaxspec.scheduling.weights import Demand, weigh


@public
def schedule(
    problem: Problem,
    slots: int | None = None,
    *,
    goal: GoalLike | None = None,
    method: str | Method | None = None,
    memory: float | None = None,
    state: Schedule | SchedulerState | None = None,
    progress: bool = False,
) -> Schedule:
    """Choose the powers of each slot, so that the users' mean rates maximise `goal`.

    Each slot maximises a weighted sum-rate, with the goal's gradient at the mean rates so far as
    its weights. Budgets and constraints hold in each slot, but `min_rate` holds on the mean. It is
    deterministic, and Ctrl-C stops it. It does not run under `jit`, `vmap` or `grad`.

    Args:
        slots: how often each channel repeats. Without it, the last batch axis of `problem` is
            time, and a slot uses only the channels up to its own.
        goal: a concave goal of the rates: a name such as "max-min", a utility, or a `Goal`. By
            default "proportional-fair".
        method: solves each slot. "auto", the default, makes a short search from an earlier slot's
            powers, and `Auto(effort=10)` a longer one. Any other method runs as in `solve`.
        memory: between 0 and 1, such as 0.99, to take the gradient at the exponential mean
            `memory * mean + (1 - memory) * rate`. By default all slots count alike.
        state: an earlier `Schedule`, or its `state`, to go on from. Its goal, method and memory
            are then the defaults, so two runs give the same slots as one long run. `memory=1`
            goes back to the plain mean.
        progress: show a bar, in a terminal or a notebook.

    >>> rivals = Problem([[1.0, 1.0]], [[[1.0, 9.0], [9.0, 1.0]]], budget=3.0)
    >>> (schedule(rivals, slots=10).power > 0).sum(0).tolist()  # They take turns.
    [[5, 5]]
    """
    require_problem(problem)
    if is_staged(problem):
        raise ValueError(
            "schedule cannot run under jit, vmap or grad; call it directly, on a batch of networks"
        )
    policy = policy_of(goal, method, memory, earlier := state_of(state))
    solver, chosen = policy.solver, policy.goal
    batch, count = _batch_and_slots(problem, slots)
    networks = math.prod(batch)
    if earlier is None:
        now = first_state(networks, problem, policy)
    else:
        now = resumed(earlier, batch, problem, policy)
    channels = _by_slot(problem, networks, count)
    demand = Demand(
        goal=chosen if isinstance(chosen, LeastPower) else chosen.for_problem(problem),
        weights=_constant("weights", channels.weights, np.ones_like(now.total)),
        targets=_constant("min_rate", channels.min_rate, np.zeros_like(now.total)),
    )
    channels = with_arrays(channels, min_rate=None)
    first = _in_slot(channels, 0, demand.weights)
    require_runnable(solver, first, has_key=False)
    request = Request(slot_stages(solver, first))

    power = np.empty((networks, count, problem.tones, problem.users), problem.noise.dtype)
    rates = np.empty((networks, count, problem.users), problem.noise.dtype)
    with (
        near(problem),
        np.errstate(all="ignore"),
        progress_bar(progress, "schedule", count, "slots") as bar,
    ):
        alone = _rates_alone(channels, 0)
        require_concave(demand.goal, alone, demand.weights)
        for slot in range(count):
            if slot and slots is None:  # Otherwise the channel repeats.
                alone = _rates_alone(channels, slot)
            weights, log_weights, is_finite = weigh(demand, now, alone)
            start: Any = best_recent(now, weights) if type(solver) is Auto else None
            inputs = Inputs(_in_slot(channels, slot, weights), start, None)
            solution = dispatch_on_host(request, inputs)
            power[:, slot], rates[:, slot] = solution.power, solution.rates
            status = np.asarray(solution.status)
            status = np.where(is_finite | (status > Status.MAX_STEPS), status, Status.NOT_FINITE)
            now = advanced(now, power[:, slot], rates[:, slot], status, alone)
            now = now._replace(log_weights=log_weights)
            bar.advance()
        means = now.total / now.slots[:, None]
        objective = value_at(demand.goal, means, demand.weights).astype(rates.dtype)
    results = power, rates, means.astype(rates.dtype), objective, _status(now, demand, objective)
    arrays, now = jax.tree.map(lambda x: x.reshape(batch + x.shape[1:]), (results, now))
    with near(problem):
        arrays = jax.device_put(arrays)
    return Schedule(*arrays, goal=name_of(chosen), state=now)  # type: ignore[misc]


def _batch_and_slots(problem: Problem, slots: int | None) -> tuple[tuple[int, ...], int]:
    batch = problem.batch_shape
    if 0 in batch:
        raise ValueError(f"problem has the empty batch shape {batch}; pass at least one channel")
    if slots is not None:
        require_count("slots", slots)
        return batch, int(slots)
    if not batch:
        raise ValueError(
            "problem is one channel, with no batch axis to take as time; pass slots= to repeat it"
        )
    return batch[:-1], batch[-1]


def _by_slot(problem: Problem, networks: int, slots: int) -> Problem:
    """On the host, with the batch shape (networks, slots). A channel that repeats is not copied."""

    def arranged(x: np.ndarray) -> np.ndarray:
        own = x.shape[len(problem.batch_shape) :]
        return np.broadcast_to(x.reshape(networks, -1, *own), (networks, slots, *own))

    return jax.tree.map(arranged, jax.device_get(problem))


def _constant(name: str, values: Float[jax.Array, "rows slots K"] | None, default: Rows) -> Rows:
    if values is None:
        return default
    if (abs(values - values[:, :1]) > 0).any():
        raise ValueError(
            f"{name} changes from slot to slot, but it applies to the mean over all slots; make it "
            "constant along the last batch axis, or pass slots= if that axis is not time"
        )
    return np.asarray(values[:, 0], float)


def _in_slot(channels: Problem, slot: int, weights: Rows) -> Problem:
    """A user of weight zero gets only its floors: more power may harm the goal."""
    now = jax.tree.map(lambda x: x[:, slot], channels)
    least = 0 if now.min_power is None or is_exclusive(now) else now.min_power.sum(-2)
    budget = np.where(weights > 0, now.budget, least)
    new: Any = {"weights": weights.astype(now.noise.dtype), "budget": budget}
    return with_arrays(now, **new)


def _rates_alone(channels: Problem, slot: int) -> Rows:
    """A bound on each rate: with the others silent, and on each tone all that it may send there."""
    block: Any = host_block(jax.tree.map(lambda x: x[:, slot], channels))
    given, most = block.constraints, most_power(block)
    most = most if block.mask is None else np.minimum(most, block.mask)
    own = 0 if given.self_interference is None else given.self_interference * most
    rates = block.rates_over(most, block.noise + own)
    if given.max_tones is not None:
        rates = np.where(strongest(dataclasses.replace(given, orthogonal=False), rates), rates, 0)
    return rates.sum(1).T


def _status(
    state: SchedulerState, demand: Demand, objective: Float[np.ndarray, " rows"]
) -> Int[np.ndarray, " rows"]:
    owed, share = state.slots[:, None] * demand.targets, tolerance(objective.dtype)
    faults = {
        Status.INVALID_INPUT: state.status == Status.INVALID_INPUT,
        Status.INFEASIBLE: misses_target(state.total_alone, owed, share).any(1),
        Status.TARGETS_MISSED: misses_target(state.total, owed, share).any(1),
        Status.NOT_FINITE: (state.status == Status.NOT_FINITE) | ~np.isfinite(objective),
    }
    return np.select(list(faults.values()), list(faults), Status.CONVERGED).astype(np.int32)
