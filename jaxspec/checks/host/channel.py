"""One channel on the host, and what a step does to its rates and its limits on power."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxspec.checks.host.arrays import ByTone, PerLimit, PerUser, ToneFlags
from jaxspec.checks.host.expansion import GoalExpansion
from jaxspec.checks.rise import relative_rounding
from jaxspec.kernels import curve
from jaxspec.kernels.block import Block
from jaxspec.kernels.constraints import limit_matrix, power_limits
from jaxspec.kernels.folding import received
from jaxspec.kernels.lanes import AnyArray
from jaxspec.kernels.limits import most_power

EPS = float(np.finfo(float).eps)
# A rate that stays this many nats above its cap is constant, whatever the rounding.
_CLEAR_OF_CAP = 1e-9


class HostChannel(NamedTuple):
    """A problem with every constraint filled in, and its goal near the power under test."""

    block: Block  # in NumPy, and like every block `[user, tone]`
    goal: GoalExpansion
    crosstalk: Float[np.ndarray, "N K K"]  # [tone, tx, rx], with the self-interference
    mask: ByTone
    has_power: ToneFlags  # whether the limits allow any
    upper: ByTone  # the bound on each power. On one tone a link's budget is just such a bound.
    min_rate: PerUser
    max_sinr: ByTone
    limit_rows: dict[str, slice]  # where each kind of limit on power lies among the R rows
    limit_matrix: Float[np.ndarray, "#N K R"]
    limit_bounds: PerLimit
    spendable: PerUser
    tol: float
    eps: float  # of the precision in which all this was given

    @classmethod
    def of(
        cls, block: Block, goal: GoalExpansion, *, spendable: PerUser, tol: float, eps: float
    ) -> "HostChannel":
        given, limits, shape = block.constraints, power_limits(block), (block.tones, block.users)
        mask = np.full(shape, np.inf) if block.mask is None else np.asarray(block.mask).T
        has_power = np.broadcast_to(most_power(block).T > 0, shape)
        upper = np.minimum(mask, block.budget) if block.tones == 1 else mask
        rows, first = {}, 0
        for limit in limits:
            rows[limit.name] = slice(first, first := first + len(limit.bound))
        return cls(
            block=block,
            goal=goal,
            crosstalk=np.ascontiguousarray(block.crosstalk.transpose(2, 0, 1)),
            mask=mask,
            has_power=has_power,
            upper=np.where(has_power, upper, 0.0),
            min_rate=np.zeros(block.users)
            if given.min_rate is None
            else np.asarray(given.min_rate),
            max_sinr=np.full(shape, np.inf)
            if given.max_sinr is None
            else np.asarray(given.max_sinr).T,
            limit_rows=rows,
            limit_matrix=np.asarray(limit_matrix(limits)),
            limit_bounds=np.concatenate([limit.bound for limit in limits]),
            spendable=spendable,
            tol=tol,
            eps=eps,
        )

    def interference(self, power: ByTone) -> ByTone:
        return np.asarray(self.block.interference(_by_user(power))).T

    def rates(self, power: ByTone) -> PerUser:
        return np.asarray(self.block.rates(_by_user(power)))

    def loads(self, power: ByTone) -> PerLimit:
        if len(self.limit_matrix) == 1:
            return power.sum(0) @ self.limit_matrix[0]
        return np.tensordot(power, self.limit_matrix)

    def rate_change(
        self, power: ByTone, interference: ByTone, step: ByTone
    ) -> tuple[PerUser, PerUser]:
        """What `step` adds to each rate, free of cancellation, and a bound on its error."""
        change, size = curve.rate_change(
            power,
            interference,
            step=step,
            added=received(self.block.crosstalk, _by_user(step)).T,
            gross_added=received(self.block.crosstalk, _by_user(abs(step))).T,
            new_interference=self.interference(power + step),
        )
        if self.block.constraints.max_sinr is not None:
            to_cap = curve.rate_between(power / interference, self.max_sinr)
            size = np.where(np.maximum(to_cap, to_cap - change) < -_CLEAR_OF_CAP, 0, size)
            change = np.minimum(change - np.minimum(to_cap, 0), np.maximum(to_cap, 0))
        return change.sum(0), relative_rounding(power.shape[1], EPS) * size.sum(0)


def _by_user(x: ByTone) -> AnyArray:
    return x.T
