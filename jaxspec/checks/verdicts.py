"""What `check` returns."""

import dataclasses
import enum
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxspec.checks.channel import Flag
from jaxspec.model.constraints import EXCLUSIVE
from jaxspec.model.describing import counted, known, sizes, spread, summary, tally


class Verdict(enum.IntEnum):
    """What `check` found on one channel. The numbers never change."""

    INFEASIBLE = 0
    NOT_STATIONARY = 1
    SADDLE = 2
    LOCAL_MAXIMUM = 3
    UNDECIDED = 4
    INVALID_INPUT = 5

    @property
    def message(self) -> str:
        """The verdict in plain words."""
        return {
            Verdict.INFEASIBLE: "a power is negative or above its mask, a budget or a limit is "
            "exceeded, max_tones or orthogonal is broken, or a target is missed",
            Verdict.NOT_STATIONARY: "a small change in the powers raises the objective",
            Verdict.SADDLE: "the slope is level, but the objective curves upward along some "
            "feasible direction",
            Verdict.LOCAL_MAXIMUM: "no small change raises the objective, though a distant "
            "allocation may be better",
            Verdict.UNDECIDED: "the objective is too flat here for the precision to settle it, or "
            "it is not finite",
            Verdict.INVALID_INPUT: "the input holds NaN or a negative value; build the Problem "
            "and call check outside jit to see which",
        }[self]


def _multipliers_of(constraint: str) -> Any:
    """An optional field of `Report`, for the kind of constraint that has this name."""
    return dataclasses.field(default=None, metadata={"constraint": constraint})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Report:
    """What `check` found, for each channel of a batch.

    Attributes:
        verdict: a `Verdict`.
        kkt_residual: the worst violation of the KKT conditions (5), relative to the terms that
            should cancel in it, so free of units. NaN if the input or the objective is not finite.
        multipliers: the price of each user's budget, in the goal's unit (for the sum-rate, nats)
            per unit of power; zero if unspent.
        direction: for `NOT_STATIONARY` and `SADDLE`, a step such that `power + t * direction` is
            feasible for t in [0, 1] and the objective rises. Otherwise zero. From a saddle the way
            up may curve along a target, and then only its end, t = 1, is sure to meet it.
        improvement: how much the objective rises at t = 1, in the goal's unit.
        min_rate_multipliers: what the optimum loses for each nat more of a user's `min_rate`.
        max_sinr_multipliers: what it gains for each unit more of an entry's `max_sinr`.
        station_multipliers: what it gains for each unit more of a `station_budget`.
        limit_multipliers: what it gains for each unit more of a `limit`. Each of these
            four is `None` if the problem has no such constraint.
        breaks_max_tones, breaks_orthogonal: whether the power breaks that rule, and so is
            `INFEASIBLE`. Each is `None` if the problem has no such rule.
    """

    verdict: Int[Array, "*batch"]
    kkt_residual: Float[Array, "*batch"]
    multipliers: Float[Array, "*batch K"]
    direction: Float[Array, "*batch N K"]
    improvement: Float[Array, "*batch"]
    min_rate_multipliers: Float[Array, "*batch K"] | None = _multipliers_of("min_rate")
    max_sinr_multipliers: Float[Array, "*batch N K"] | None = _multipliers_of("max_sinr")
    station_multipliers: Float[Array, "*batch S"] | None = _multipliers_of("station_budget")
    limit_multipliers: Float[Array, "*batch L"] | None = _multipliers_of("limit")
    breaks_max_tones: Bool[Array, "*batch"] | None = None
    breaks_orthogonal: Bool[Array, "*batch"] | None = None

    def __repr__(self) -> str:
        lines = {
            "verdict": tally(self.verdict, Verdict),
            "kkt_residual": spread(self.kkt_residual),
            "improvement": spread(self.improvement),
        }
        return summary(self, sizes(self.direction), lines | assignment_in_words(self))


def assignment_in_words(report: Report) -> dict[str, str]:
    """Under `max_tones` or `orthogonal`: what the verdict covers, and each rule that is broken."""
    lines = {}
    for name in EXCLUSIVE:
        if (breaks := getattr(report, f"breaks_{name}")) is not None:
            lines["assignment"] = "as given; another may be better"
            if (flags := known(breaks)) is not None and flags.any():
                lines[name] = f"broken on {counted(int(flags.sum()), 'channel')}"
    return lines


def multiplier_fields(by_constraint: dict[str, Array]) -> dict[str, Array]:
    """Multipliers under the names of their constraints, as keywords of `Report`."""
    fields = {x.metadata["constraint"]: x.name for x in dataclasses.fields(Report) if x.metadata}
    fields["budget"] = "multipliers"
    return {fields[name]: values for name, values in by_constraint.items()}


def verdict_of(
    valid: Flag, infeasible: Flag, stationary: Flag, maximum: Flag, rise: Float[Array, ""]
) -> Int[Array, ""]:
    """Only a proven `rise` makes a point a saddle, or not stationary."""
    rising = jnp.where(stationary, Verdict.SADDLE, Verdict.NOT_STATIONARY)
    verdict = jnp.where(maximum, Verdict.LOCAL_MAXIMUM, Verdict.UNDECIDED)
    verdict = jnp.where(infeasible, Verdict.INFEASIBLE, jnp.where(rise > 0, rising, verdict))
    return jnp.where(valid, verdict, Verdict.INVALID_INPUT).astype(jnp.int32)
