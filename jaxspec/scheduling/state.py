"""Begin, resume and advance the scheduler's state. Within a run its batch is flat."""

import math

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxspec.model.problem import Problem
from jaxspec.model.schedule import Policy, Schedule, SchedulerState
from jaxspec.model.solution import Status
from jaxspec.scheduling.slopes import Rows

Powers = Float[np.ndarray, "rows N K"]

# A slot's search starts from the best of this many earlier slots.
RECENT_SLOTS = 64


def first_state(networks: int, problem: Problem, policy: Policy) -> SchedulerState:
    def zeros(*shape: int, dtype: type | np.dtype = float) -> np.ndarray:
        return np.zeros((networks, *shape), dtype)

    users = problem.users
    return SchedulerState(
        slots=zeros(dtype=np.int64),
        total=zeros(users),
        squares=zeros(users),
        total_alone=zeros(users),
        discounted=zeros(users),
        window=zeros(),
        log_weights=zeros(users),
        recent_power=zeros(RECENT_SLOTS, problem.tones, users, dtype=problem.noise.dtype),
        recent_rates=zeros(RECENT_SLOTS, users),
        status=zeros(dtype=np.int32),
        policy=policy,
    )


def state_of(earlier: object) -> SchedulerState | None:
    state = earlier.state if isinstance(earlier, Schedule) else earlier
    if not isinstance(state, SchedulerState | None):
        raise TypeError(
            f"state is a {type(state).__name__}; pass an earlier Schedule, or its .state"
        )
    return state


def resumed(
    state: SchedulerState, batch: tuple[int, ...], problem: Problem, policy: Policy
) -> SchedulerState:
    """A copy of the user's `state`, which stays as it is."""
    *had, _, tones, users = np.shape(state.recent_power)
    if (tuple(had), tones, users) != (batch, problem.tones, problem.users):
        raise ValueError(
            f"state is of networks with (batch, tones, users) = {(tuple(had), tones, users)}, but "
            f"these have {(batch, problem.tones, problem.users)}; continue the same networks"
        )
    like, state = first_state(math.prod(batch), problem, policy), state._replace(policy=policy)
    return jax.tree.map(lambda x, y: np.array(x, y.dtype).reshape(y.shape), state, like)


def best_recent(state: SchedulerState, weights: Rows) -> Powers:
    """The recent powers whose rates, in their own slot, are worth most at these weights."""
    best = np.einsum("rmk,rk->rm", state.recent_rates, weights).argmax(1)
    return state.recent_power[np.arange(len(best)), best]


def advanced(
    state: SchedulerState,
    power: Powers,
    rates: Rows,
    status: Int[np.ndarray, " rows"],
    alone: Rows,
) -> SchedulerState:
    """The state after one more slot. The recent slots are written in place."""
    memory = state.policy.memory
    rates, row = rates.astype(float), state.slots[0] % RECENT_SLOTS
    state.recent_power[:, row], state.recent_rates[:, row] = power, rates
    # A slot that hit its step cap is feasible, and later slots make up for it.
    is_first_fault = (status > Status.MAX_STEPS) & (state.status == 0)
    return state._replace(
        slots=state.slots + 1,
        total=state.total + rates,
        squares=state.squares + rates**2,
        total_alone=state.total_alone + alone,
        discounted=memory * state.discounted + rates,
        window=memory * state.window + 1,
        status=np.where(is_first_fault, status, state.status).astype(np.int32),
    )
