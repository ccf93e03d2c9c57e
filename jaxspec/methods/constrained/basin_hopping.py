"""The local solver for a large problem, on which `search` is too short to find the best basin.

With the multipliers held, the Lagrangian is a weighted sum-rate less priced power. That falls apart
into one small problem a tone, and all of them can be annealed at once, far more cheaply than the
goal itself. So the interior-point method is stopped at a rough solution, and *hops*:

1. It anneals every tone at that solution's weights and prices, and takes the tones that gain.
2. Weights and prices alone do not keep the constraints, so it solves roughly again from there.

Once hops stop paying, it goes on from the best rough solution to a KKT point.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerUser, Power, with_shared_tones
from jaxspec.kernels.limits import most_power
from jaxspec.kernels.method import Count, Done, Start, Steps
from jaxspec.kkt.constrained.program import CAP, Point, Program
from jaxspec.kkt.constrained.step import Iterate
from jaxspec.methods.constrained.incumbent import Incumbent, is_as_good
from jaxspec.methods.constrained.interior_point import InteriorPoint, Solving
from jaxspec.moves import rounds
from jaxspec.moves.capping import trim
from jaxspec.moves.annealing import anneal_and_polish, tone_values

from jaxspec.moves.starts import first_power
import os
E=lambda n,d: type(d)(os.environ.get(n,d))
# A solution is rough once its barrier falls below the second. A hop starts from the first.
HOP_BARRIER, ROUGH_BARRIER = E('HB',1e-2), E('RB',1e-4)
# No hop begins after this many steps, at an effort of 1, or after this many in a row have failed.
HOPPING_STEPS, PATIENCE = E('HS',100), E('PAT',3)
# Of annealing in a hop, as a share of the most rounds in the search for the sum-rate.
SHARE_OF_ROUNDS, MOST_ROUNDS = E('SR',1.), E('MR',150)
# A hop is made only if it gains this share of the weighted sum-rate.
LEAST_GAIN = E('LG',1e-4)


class _Hopping(NamedTuple):
    solving: Solving
    best: Solving  # at the best rough solution
    failures: Steps  # in a row, or -1 before the first hop
    is_over: Done


@dataclasses.dataclass(frozen=True, kw_only=True)
class BasinHopping(InteriorPoint):
    """The method above. `effort` multiplies the annealing, and the steps that hops may take."""

    effort: float

    traced_settings = (*InteriorPoint.traced_settings, "effort")

    def start(self, block: Block, given: Start) -> Solving:
        first = super().start(block, given)
        if block.tones == 1 and block.constraints.min_rate is not None:
            power = jnp.where(first.incumbent.shortfall == 0, first_power(block, Start()), first.incumbent.power)
            first = self.restarted(block, first, power, self.first_barrier)
        failures = jnp.full(first.restarts.shape, -1, jnp.int32)
        return first._replace(extra=(first, failures, ~first.restarts))

    def step(self, block: Block, state: Solving, count: Count) -> tuple[Solving, Done]:
        (kept, failures, is_over) = state.extra
        now, done = super().step(block, state._replace(extra=None), count)
        is_rough = ~is_over & (now.iterate.barrier < ROUGH_BARRIER)

        def hop() -> Solving:
            gained = (failures < 0) | ~is_as_good(kept.incumbent, now.incumbent)
            best = lanes.choose(gained, now, kept._replace(incumbent=now.incumbent))
            old, new = kept.incumbent, now.incumbent
            clearly = (failures < 0) | (new.shortfall < old.shortfall * (1 - 1e-3)) | (new.value > old.value + E('CG',2e-4) * abs(old.value))
            failed = jnp.where(clearly, 0, failures + 1)
            power, pays = _proposal(Program(with_shared_tones(block), self.goal), best.iterate, self.effort, count, failed)
            ends = ~pays | (failed >= PATIENCE) | (count >= HOPPING_STEPS * jnp.minimum(self.effort, 1))
            hopped = self.restarted(block, best, block.clip(power), HOP_BARRIER)
            new = lanes.choose(ends, best, hopped)._replace(extra=(best, failed, ends))
            return lanes.choose(is_rough, new, unchanged)

        unchanged = now._replace(extra=state.extra)
        return lax.cond(lanes.some(is_rough), hop, lambda: unchanged), done & is_over


def _proposal(program: Program, now: Iterate, effort: float, count: Count, failed) -> tuple[Power, Done]:
    """Step 1, and whether it gains enough."""
    block = program.block
    # The annealing keeps the caps itself, so they need no multipliers.
    multipliers = now.multipliers * program.join({CAP: 0.0}, 1.0)
    slopes = program.slopes(Point.at(block, now.power, now.level), multipliers)
    price = jnp.maximum(lanes.smallest(-slopes.power, 1), 0)
    weights = jnp.maximum(slopes.tone_rates[:, 0], 0)
    priced = block._replace(weights=weights, budget=lanes.largest(most_power(block), 1))

    def values(power: Power) -> Float[Array, "N lanes"]:
        return tone_values(priced, power, -slopes.power)

    def one_round(number: Count, best: tuple[Power, Array]) -> tuple[Power, Array]:
        schedule = rounds.plan_round(priced, best[0], None, count * MOST_ROUNDS + number)
        trial = anneal_and_polish(priced, best[0], price, schedule._replace(sweeps=schedule.sweeps*(number>0)),E('PO',3))
        trial = trim(block,trial) if E('TR',0) else trial
        value = values(trial)
        return lanes.choose(value > best[1], (trial, value), best)

    most = min(SHARE_OF_ROUNDS * rounds.count_rounds(1, block.users, block.tones), MOST_ROUNDS)
    first = values(now.power)
    power, last = lax.fori_loop(
        jnp.int32(0), 1+jnp.ceil(effort * most).astype(jnp.int32), one_round, (now.power, first)
    )
    gain = lanes.total(last - first)
    power = jnp.where(last - first >= E('TH',.3) * failed * lanes.largest(last - first), power, now.power)
    return power, gain > (LEAST_GAIN+3*ROUGH_BARRIER*E('BI',1.)) * priced.weighted_sum_rate(now.power)
