"""What `check` returns."""

import dataclasses
import enum
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxspec.model.constraints import EXCLUSIVE
from jaxspec.model.describing import (
    BITS_PER_NAT,
    counted,
    figure,
    known,
    sizes,
    spread,
    summary,
    tally,
)
from jaxspec.model.indexing import select_channels

Flags = Bool[Array, "*batch"]

#: The name of the constraint that no power is below zero.
ZERO = "zero"
# A residual above this is no solver's tolerance, but a point that is far from stationary.
_LOOSEST_HINT = 0.1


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
            Verdict.INFEASIBLE: "a power is negative, or a constraint is broken",
            Verdict.NOT_STATIONARY: "a small change in the powers raises the objective",
            Verdict.SADDLE: "the slope is level, but the objective curves upward along some "
            "feasible direction",
            Verdict.LOCAL_MAXIMUM: "no small change raises the objective, though a distant "
            "allocation may be better",
            Verdict.UNDECIDED: "the objective is too flat here for the precision to settle it, or "
            "it is not finite",
            Verdict.INVALID_INPUT: "the input holds NaN or a negative value, or the solution is "
            "for another goal than the compiled one; build the Problem and call check outside jit",
        }[self]


STATIONARY = Verdict.LOCAL_MAXIMUM, Verdict.SADDLE
RISING = Verdict.NOT_STATIONARY, Verdict.SADDLE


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
            should cancel in it, so free of units. It falls steadily as a KKT point comes near. NaN
            for invalid input, and for a goal that is not finite and cannot be raised.
        multipliers: the price of each user's budget, in the goal's unit (for the sum-rate, nats)
            per unit of power; zero if unspent.
        direction: for `NOT_STATIONARY` and `SADDLE`, a step such that `power + t * direction` is
            feasible for t in [0, 1] and the objective rises. Otherwise zero. From a saddle the way
            up may curve along a target, and then only its end, t = 1, is sure to meet it.
        improvement: how much the objective rises at t = 1, in the goal's unit.
        curvature: the Lagrangian's largest curvature on the critical cone, without a unit. It is
            minus infinity if the cone is a point, and NaN where the KKT conditions fail.
        shortfall: the nats by which each user misses its target, or zero.
        violations: for each kind of constraint, by name, the largest share by which it is broken,
            or zero. "zero" is the bound below each power.
        active: for each kind of constraint, by name, which of them hold with no room to spare.
            "level" marks the users at max-min's least rate.
        tol: the largest `kkt_residual` that counted as stationary.
        min_rate_multipliers: what the optimum loses for each nat more of a user's `min_rate`.
        max_sinr_multipliers: what it gains for each unit more of an entry's `max_sinr`.
        station_multipliers: what it gains for each unit more of a `station_budget`.
        limit_multipliers: what it gains for each unit more of a `limit`.
        min_power_multipliers: what it loses for each unit more of a `min_power` above zero. Each
            of these five is `None` if the problem has no such constraint.
    """

    verdict: Int[Array, "*batch"]
    kkt_residual: Float[Array, "*batch"]
    multipliers: Float[Array, "*batch K"]
    direction: Float[Array, "*batch N K"]
    improvement: Float[Array, "*batch"]
    curvature: Float[Array, "*batch"]
    shortfall: Float[Array, "*batch K"]
    violations: dict[str, Float[Array, "*batch"]]
    active: dict[str, Bool[Array, "..."]]
    tol: Float[Array, "*batch"]
    min_rate_multipliers: Float[Array, "*batch K"] | None = _multipliers_of("min_rate")
    max_sinr_multipliers: Float[Array, "*batch N K"] | None = _multipliers_of("max_sinr")
    station_multipliers: Float[Array, "*batch S"] | None = _multipliers_of("station_budget")
    limit_multipliers: Float[Array, "*batch L"] | None = _multipliers_of("limit")
    min_power_multipliers: Float[Array, "*batch N K"] | None = _multipliers_of("min_power")

    @property
    def breaks_max_tones(self) -> Bool[Array, "*batch"] | None:
        """Whether the power breaks `max_tones`; `None` if the problem has no such rule."""
        return None if "max_tones" not in self.violations else self.violations["max_tones"] > 0

    @property
    def breaks_orthogonal(self) -> Bool[Array, "*batch"] | None:
        """Whether the power breaks `orthogonal`; `None` if the problem has no such rule."""
        return None if "orthogonal" not in self.violations else self.violations["orthogonal"] > 0

    def __getitem__(self, index: Any) -> "Report":
        """Select channels. The index applies to the batch axes alone."""
        return select_channels(self, self.verdict.shape, index)

    def __repr__(self) -> str:
        lines = {
            "verdict": tally(self.verdict, Verdict),
            "kkt_residual": spread(self.kkt_residual),
            "curvature": curvature_in_words(self),
            "improvement": spread(_on_channels(self, self.improvement, *RISING)),
            "nearly": passing_tol_in_words(self),
        }
        return summary(self, sizes(self.direction), lines | broken_in_words(self))


def curvature_in_words(report: Report) -> str:
    words = spread(_on_channels(report, report.curvature, *STATIONARY))
    return words + " (-inf: the constraints leave no direction to test)" * ("-inf" in words)


def passing_tol_in_words(report: Report) -> str:
    """Such as "3 channels would be stationary at tol=2e-04", of those that only just fail."""
    residuals, tols = (
        _on_channels(report, x, Verdict.NOT_STATIONARY, Verdict.UNDECIDED)
        for x in (report.kkt_residual, report.tol)
    )
    if not (near := residuals[(residuals > tols) & (residuals < _LOOSEST_HINT)]).size:
        return ""
    power_of_ten = 10.0 ** math.floor(math.log10(near.max()))
    enough = (math.floor(near.max() / power_of_ten) + 1) * power_of_ten
    return f"{counted(near.size, 'channel')} would be stationary at tol={enough:.0e}"


def broken_in_words(report: Report) -> dict[str, str]:
    """Each kind of constraint that is broken, and by how much. And what the verdict leaves out."""
    lines = {}
    for name, shares in report.violations.items() if isinstance(report.violations, dict) else ():
        if name in EXCLUSIVE:
            lines["assignment"] = "as given; another may be better"
        broken = _on_channels(report, shares, Verdict.INFEASIBLE)
        if not (count := int(np.count_nonzero(broken))):
            continue
        amount = f"{'up to ' * (count > 1)}{figure(100 * float(broken.max()))}%"
        if name == "min_rate":
            nats = float(_on_channels(report, report.shortfall, Verdict.INFEASIBLE).max())
            amount += f", and {figure(nats)} nats = {figure(nats * BITS_PER_NAT)} bits"
        if name == ZERO:
            lines["power"] = f"negative on {counted(count, 'channel')}, by {amount} of a budget"
        else:
            lines[name] = f"broken on {counted(count, 'channel')}, by {amount}"
    return lines


def _on_channels(report: Report, values: Any, *verdicts: Verdict) -> np.ndarray:
    """The values of the channels with these verdicts; none if they cannot be read."""
    found, numbers = known(report.verdict), known(values)
    if found is None or numbers is None or numbers.shape[: found.ndim] != found.shape:
        return np.zeros(0)
    return numbers[np.isin(found, verdicts)]


def multiplier_fields(by_constraint: dict[str, Array]) -> dict[str, Array]:
    """Multipliers under the names of their constraints, as keywords of `Report`."""
    fields = {x.metadata["constraint"]: x.name for x in dataclasses.fields(Report) if x.metadata}
    fields["budget"] = "multipliers"
    return {fields[name]: values for name, values in by_constraint.items()}


def verdict_of(
    valid: Flags, infeasible: Flags, rises: Flags, is_saddle: Flags, maximum: Flags
) -> Int[Array, "*batch"]:
    """Only a proven rise makes a point a saddle, or not stationary."""
    rising = jnp.where(is_saddle, Verdict.SADDLE, Verdict.NOT_STATIONARY)
    verdict = jnp.where(maximum, Verdict.LOCAL_MAXIMUM, Verdict.UNDECIDED)
    verdict = jnp.where(infeasible, Verdict.INFEASIBLE, jnp.where(rises, rising, verdict))
    return jnp.where(valid, verdict, Verdict.INVALID_INPUT).astype(jnp.int32)
