"""Begin, resume and advance the scheduler's state. Within a run its batch is flat."""

import math

import numpy as np
from jaxtyping import Float, Int

from jaxspec.model.doubts import warn
from jaxspec.model.problem import Problem
from jaxspec.model.schedule import Schedule, SchedulerState
from jaxspec.model.solution import Status
from jaxspec.model.words import printable
from jaxspec.scheduling.slopes import Rows

Powers = Float[np.ndarray, "rows N K"]

# A slot's search starts from the best of this many earlier slots.
RECENT_SLOTS = 64


def first_state(networks: int, problem: Problem) -> SchedulerState:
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
    )


def resumed(state: object, batch: tuple[int, ...], problem: Problem) -> SchedulerState:
    """A copy of the user's `state`, which stays as it is."""
    state = state.state if isinstance(state, Schedule) else state
    if not isinstance(state, SchedulerState):
        raise TypeError(
            f"state is a {type(state).__name__}; pass an earlier Schedule, or its .state"
        )
    *had, _, tones, users = np.shape(state.recent_power)
    if (tuple(had), tones, users) != (batch, problem.tones, problem.users):
        raise ValueError(
            f"state is of networks with (batch, tones, users) = {(tuple(had), tones, users)}, but "
            f"these have {(batch, problem.tones, problem.users)}; continue the same networks"
        )
    like = first_state(math.prod(batch), problem)
    return SchedulerState(
        *(np.array(x, y.dtype).reshape(y.shape) for x, y in zip(state, like, strict=True))
    )


def warn_of_changes(earlier: Schedule | SchedulerState, goal: str, memory: float) -> None:
    """A forgotten argument would otherwise go on with the default goal or memory, unnoticed."""
    changes = []
    if isinstance(earlier, Schedule) and earlier.goal != goal:
        changes.append(f"the goal {printable(earlier.goal)}, not {printable(goal)}")
    state = earlier.state if isinstance(earlier, Schedule) else earlier
    # The window is a geometric series in the memory, so it shows which one was used.
    window = state.slots if memory == 1 else (1 - memory**state.slots) / (1 - memory)
    if not np.allclose(state.window, window, rtol=1e-6, atol=0):
        changes.append("a memory" if memory == 1 else f"another memory than {memory:g}")
    if changes:
        warn(f"the earlier slots had {' and '.join(changes)}; to go on unchanged, repeat that")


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
    memory: float,
) -> SchedulerState:
    """The state after one more slot. The recent slots are written in place."""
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
