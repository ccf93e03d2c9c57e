"""What `solve` returns."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxspec.model import describing
from jaxspec.model.indexing import select_channels


class Status(enum.IntEnum):
    """How a channel's run ended. The numbers are saved in files, and never change."""

    CONVERGED = 0
    MAX_STEPS = 1
    INVALID_INPUT = 2
    NOT_FINITE = 3
    INFEASIBLE = 4
    TARGETS_MISSED = 5

    @property
    def message(self) -> str:
        """What happened, and what to try next."""
        return {
            Status.CONVERGED: "the method met its stopping rule",
            Status.MAX_STEPS: "the method hit its step cap; the power is feasible, but more steps "
            "or another method may do better",
            Status.INVALID_INPUT: "the input holds NaN or a value that is refused; build the "
            "Problem outside jit to see which",
            Status.NOT_FINITE: "the goal or the method gave NaN or infinity; check the goal "
            "at zero rates, or enable jax_enable_x64",
            Status.INFEASIBLE: "no allocation can meet min_rate; the power keeps every budget and "
            "comes as near as the method got, so lower the targets or raise the budgets",
            Status.TARGETS_MISSED: "the method found no allocation that meets min_rate, though one "
            "may exist; the power comes as near as it got, so try more effort or lower targets",
        }[self]


def missed_targets(status: ArrayLike) -> Bool[np.ndarray, "*batch"]:
    return np.isin(status, (Status.INFEASIBLE, Status.TARGETS_MISSED))


def where_met(status: Any, noun: str = "channel") -> tuple[Callable[[Any], Any], str]:
    """A function that keeps what a summary covers, and words for that unless it is all.

    A value that was bought with a missed target is left out, unless there is no other.
    """
    if (codes := describing.known(status)) is None or not (missed := missed_targets(codes)).any():
        return lambda x: x, ""
    if missed.all():
        return lambda x: x, "with the targets missed" + f" on every {noun}" * (missed.size > 1)
    count = f"{(~missed).sum():,} of {describing.counted(missed.size, noun)}"
    where = f"on the {count} where the targets are met ({missed.sum():,} missed)"
    return lambda x: x if describing.known(x) is None else np.asarray(x)[~missed], where


@dataclasses.dataclass(frozen=True)
class _Label:
    """Text that a pytree carries along. All are equal, so solutions of any goals can be stacked."""

    text: str | None = dataclasses.field(compare=False)


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True)
class Solution:
    """An allocation for each channel of a batch. Rates are in nats.

    Attributes:
        power: always within every budget and mask, converged or not; zero for `INVALID_INPUT`.
        rates: each user's rate at `power`; NaN for `INVALID_INPUT`, like the next two.
        sum_rate: their unweighted sum.
        objective: what was maximised: the value of the goal.
        status: a `Status` for each channel. Above `MAX_STEPS`, do not use the answer.
        steps: how many steps the channel took.
        info: what else the method reports, such as Algorithm 1's bound; else `None`.
        history: with `history=True`, named arrays `[..., max_steps]` of the value after each
            step. A channel that has stopped repeats its last value.
        goal: the name of what was maximised, such as "max-min". `save` writes it into the file.
        shortfall: the nats by which each user misses its `min_rate`; zero where that is met, or
            there is none.
    """

    power: Float[Array, "*batch N K"]
    rates: Float[Array, "*batch K"]
    sum_rate: Float[Array, "*batch"]
    objective: Float[Array, "*batch"]
    status: Int[Array, "*batch"]
    steps: Int[Array, "*batch"]
    info: Any = None
    history: dict[str, Array] | None = None
    goal: str | None = None
    shortfall: Float[Array, "*batch K"] | None = None

    def __getitem__(self, index: Any) -> "Solution":
        """Select channels. The index applies to the batch axes alone."""
        return select_channels(self, self.status.shape, index)

    def tree_flatten(self) -> tuple[list[Any], _Label]:
        return [getattr(self, name) for name in _LEAVES], _Label(self.goal)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], _Label]:
        return [(jax.tree_util.GetAttrKey(x), getattr(self, x)) for x in _LEAVES], _Label(self.goal)

    @classmethod
    def tree_unflatten(cls, label: _Label, leaves: Any) -> "Solution":
        return cls(*leaves[:-1], goal=label.text, shortfall=leaves[-1])  # type: ignore[misc]

    def __repr__(self) -> str:
        met, where = where_met(self.status)
        objective, total = describing.mean(met(self.objective)), met(self.sum_rate)
        lines = {
            "goal": "" if self.goal == "sum-rate" else describing.printable(self.goal or ""),
            "sum_rate": describing.mean_rate(total),
            "objective": "" if objective == describing.mean(total) else objective,
            "figures": where,
            "status": describing.tally(self.status, Status),
            "steps": describing.spread(self.steps),
            "history": ", ".join(map(str, self.history)) if isinstance(self.history, dict) else "",
        }
        return describing.summary(self, describing.sizes(self.power), lines)


_LEAVES = tuple(field.name for field in dataclasses.fields(Solution) if field.name != "goal")
