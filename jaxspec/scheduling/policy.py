"""A run's goal, method and memory. A continued run inherits those that it is not given."""

import numbers

import numpy as np

from jaxspec.goals.names import OWN, GoalLike, as_goal
from jaxspec.kernels.method import Method
from jaxspec.methods.registry import as_method
from jaxspec.methods.settings import configured, written
from jaxspec.model.schedule import Policy, SchedulerState
from jaxspec.model.words import printable


def policy_of(
    goal: GoalLike | None,
    method: str | Method | None,
    memory: object,
    earlier: SchedulerState | None,
) -> Policy:
    before = Policy("proportional-fair", ("auto",), 1.0) if earlier is None else earlier.policy
    if goal is None and str(before.goal or OWN).startswith(OWN):
        raise _unknown("goal", printable(before.goal or "a goal"))
    if method is None:
        if not (before.method or before.solver):
            raise _unknown("method", "a method")
        method = before.solver or configured(before.method[0], before.method[1:])
    if memory is None:
        memory = before.memory
        if earlier is not None and np.isnan(memory):
            if (earlier.window != earlier.slots).any():
                raise _unknown("memory", "a memory")
            memory = 1.0
    elif not isinstance(memory, numbers.Real) or not _is_factor(float(memory), earlier):
        raise ValueError(
            f"memory is {memory!r}; use a number between 0 and 1, such as 0.99 for a mean over "
            "about 100 slots, or leave it out for the plain mean"
        )
    solver = as_method(method)
    chosen = as_goal(before.goal if goal is None else goal)
    return Policy(chosen, written(solver), float(memory), solver)


def _is_factor(memory: float, earlier: SchedulerState | None) -> bool:
    """Only a continued run needs a word for the plain mean."""
    return 0 < memory < 1 or (memory == 1 and earlier is not None)


def _unknown(argument: str, what: str) -> ValueError:
    return ValueError(
        f"the earlier slots had {what}, which their file does not hold; pass it again as "
        f"{argument}=, or on the command line as --{argument}"
    )
