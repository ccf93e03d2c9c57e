"""What `schedule` returns."""

import dataclasses
import json
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxspec.model import describing
from jaxspec.model.solution import Status, where_met

PerUser = Float[np.ndarray, "*batch K"]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Policy:
    """What chose the last slots.

    Attributes:
        goal: the goal, or from a file its name.
        method: the method's name and its changed settings as text. It is empty if there is none.
        memory: 1 for the plain mean. It is NaN if a file does not say.
        solver: the method itself, which no file holds.
    """

    goal: Any = dataclasses.field(compare=False)
    method: tuple[str, ...]
    memory: float
    solver: Any = dataclasses.field(default=None, compare=False)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        """As a file holds it, beside the state's other arrays: JSON, in the command's words."""
        words = {"method": "".join(self.method[:1]), "set": self.method[1:], "memory": self.memory}
        return np.array(json.dumps(words))


class SchedulerState(NamedTuple):
    """All that the scheduler keeps of the slots so far. Sums are in float64 in any precision.

    Attributes:
        slots: how many there were.
        total: the sum of each user's rates.
        squares: the sum of their squares.
        total_alone: the sum of a bound on each user's rate, had the others been silent.
        discounted: the sum of the rates, each times `memory` to the power of its age.
        window: the sum of those factors.
        log_weights: a running mean of the logarithms of the slots' weights.
        recent_power, recent_rates: of the last M slots, with slot t in row t % M.
        status: `INVALID_INPUT` or `NOT_FINITE` if a slot had it, and else zero.
        policy: the goal, method and memory that a later run inherits.
    """

    slots: Int[np.ndarray, "*batch"]
    total: PerUser
    squares: PerUser
    total_alone: PerUser
    discounted: PerUser
    window: Float[np.ndarray, "*batch"]
    log_weights: PerUser
    recent_power: Float[np.ndarray, "*batch M N K"]
    recent_rates: Float[np.ndarray, "*batch M K"]
    status: Int[np.ndarray, "*batch"]
    policy: Policy = Policy(None, (), np.nan)


@dataclasses.dataclass(frozen=True, eq=False)
class Schedule:
    """The powers of each slot, for each network of a batch. Rates are in nats.

    In a continued run, `power` and `rates` hold the new slots, and the rest covers all slots.

    Attributes:
        power: within every budget and constraint in each slot.
        rates: each user's rate in each slot.
        mean_rates: their plain mean over the slots, whatever the `memory`.
        objective: the goal's value at `mean_rates`.
        status: a `Status` for each network. `TARGETS_MISSED` means that a mean rate is below its
            `min_rate`, and `INFEASIBLE` that it would be even with the other users silent.
        goal: the name of what was maximised, such as "proportional-fair".
        state: pass it to `schedule` as `state=`, to go on from here.
    """

    power: Float[Array, "*batch slots N K"]
    rates: Float[Array, "*batch slots K"]
    mean_rates: Float[Array, "*batch K"]
    objective: Float[Array, "*batch"]
    status: Int[Array, "*batch"]
    goal: str
    state: SchedulerState = dataclasses.field(repr=False)

    def __repr__(self) -> str:
        earlier = int(np.max(self.state.slots)) - self.rates.shape[-2]
        met, where = where_met(self.status, "network")
        lines = {
            "goal": describing.printable(self.goal),
            "continues": describing.counted(earlier, "slot") if earlier else "",
            "mean_rates": describing.spread(met(self.mean_rates), "nats"),
            "objective": describing.mean(met(self.objective)),
            "figures": where,
            "status": describing.tally(self.status, Status),
        }
        return describing.summary(
            self, describing.sizes(self.power, ("slot", "tone", "user")), lines
        )
