"""The Lagrangian's largest curvature on a subspace: the largest c with

    H d = c M d,   where the rows that are held have  A d = 0.

M is diagonal, and holds the gross size of each power's terms, so c has no unit.
The held rows are very stiff ones in the `KKTSystem`. With the damping s M, that system is concave
just if c < s, which its inertia shows. Solving it is inverse iteration, which bounds c from below.
So c is bracketed, in time linear in the tones.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxspec.checks.derivatives import tone_hessians
from jaxspec.checks.local_model import LocalModel
from jaxspec.checks.stationarity import Stationarity
from jaxspec.kernels import lanes
from jaxspec.kernels.block import PerLane, Power, PowerFlags, own_weights
from jaxspec.kernels.marginals import ToneMatrices
from jaxspec.kernels.method import Count, Done
from jaxspec.kkt.constrained.curvature import Curvature, goal_curvature
from jaxspec.kkt.constrained.program import CAP, CEILING, FLOOR, LEVEL, RowFlags, Rows
from jaxspec.kkt.constrained.system import KKTSystem

# The stiffness of a held row, in units of M. A cap's is added to its tone's block, and costs that
# as many digits. A finite stiffness can only raise c, so it never proves a false maximum.
RIGID, RIGID_CAP, FIXED = 1e12, 1e6, 1e40
# The rounding of c, for each user.
ROUNDING = 128 * float(np.finfo(float).eps)
# No power curves this much by itself. Below it, the held rows leave no direction at all.
NO_DIRECTION = -1e3
# The bracket is halved in asinh(c / rounding), from this height down to this width: 1% of c.
HIGHEST, WIDTH, MAX_TRIALS = 1e24, 0.01, 48
# The place in it of a curvature as large as its rounding.
FLAT = math.asinh(1)
# Inverse iterations at each shift. They cost less than a new factorisation does.
ITERATIONS = 8
# Multiples of the residual, and the least: see `Pencil.damping`.
DOUBT, FLOOR_DOUBT, LEAST_DOUBT = 2, 10, 1e-8


class Mode(NamedTuple):
    """The direction of the largest curvature, in unit steps."""

    curvature: PerLane
    is_negative: Done  # beyond its rounding, as the next is
    is_positive: Done
    step: Power
    level_step: PerLane


class _Iterate(NamedTuple):
    step: Power
    level_step: PerLane
    distance: PerLane  # the shift less c is at most this


class _Bracket(NamedTuple):
    turn: Count
    done: Done
    low: PerLane
    high: PerLane
    jump: PerLane  # how far above `low` the next trial is
    step: Power
    level_step: PerLane


class Pencil:
    """H and M at a stationary point, by unit steps.

    Args:
        movers: on each tone, the only users whose powers may move, if there are few.
    """

    def __init__(
        self, model: LocalModel, found: Stationarity, movers: Int[Array, "M N lanes"] | None
    ) -> None:
        self.model, self.movers, scale, block = model, movers, model.scale, model.program.block
        (power, _, interference, _), unit = model.point, self.among(scale)
        crosstalk, weights = self.among(block.crosstalk), model.rate_weights(found.multipliers)
        hessians = tone_hessians(crosstalk, power, interference, weights, movers=movers)
        self.blocks = lanes.stored(-hessians * unit * unit[:, None])
        self.goal = goal_curvature(model, model.sizes) if model.is_curved else None
        # Slopes that are level only to within the residual leave that much doubt in a curvature.
        # So H is lowered by it: for a power whose slopes are below the floor, by the floor's.
        of_floor = (FLOOR_DOUBT * found.residual + LEAST_DOUBT) * model.floor * scale
        self.metric = lanes.stored(found.gross * found.resolution * scale**2 + of_floor / 1e4)
        if model.is_curved:
            # A slope of zero does not show that the goal ignores a rate.
            counts = (own_weights(block) > 0) & (model.by_rate == 0)
            of_floor *= ~(counts[:, None] & (model.by_power > 0))
        self.damping = of_floor + DOUBT * found.residual * self.metric

    def among(self, x: Float[Array, "K ... N lanes"]) -> Float[Array, "M ... N lanes"]:
        if self.movers is None:
            return x
        index = self.movers if x.ndim == self.movers.ndim else self.movers[:, None]
        return jnp.take_along_axis(x, index, 0, mode="promise_in_bounds")

    def for_everyone(self, x: Float[Array, "M N lanes"]) -> Power:
        if self.movers is None:
            return x
        return jnp.put_along_axis(jnp.zeros_like(self.metric), self.movers, x, 0, inplace=False)

    def stiffness(self, moving: PowerFlags, held: RowFlags) -> Rows:
        model = self.model
        reach = model.row_reach(
            lanes.divide(moving * model.scale, (self.metric + self.damping) ** 0.5)
        )
        reach += model.is_row(LEVEL) * model.point.level
        rigid = model.program.join({CAP: RIGID_CAP, FLOOR: 0.0, CEILING: 0.0}, RIGID)
        return lanes.divide(held * rigid, reach**2)

    def top_mode(
        self, blocks: ToneMatrices, moving: PowerFlags, held: RowFlags, wanted: Done
    ) -> Mode:
        """On the subspace where only `moving` powers move, and `held` rows stay as they are."""
        model, metric = self.model, moving * self.metric
        stiffness, users = self.stiffness(moving, held), len(metric)
        has_cap = (model.is_row(CAP) & (stiffness > 0)).any(0)
        rounding = users * jnp.where(has_cap, ROUNDING * RIGID_CAP / 32, ROUNDING)
        fixed = jnp.where(moving, self.damping, FIXED * self.metric)
        curvature, weights = Curvature(blocks=blocks, goal=self.goal), self.among(metric)

        def trial(now: _Bracket) -> _Bracket:
            middle = jnp.minimum(now.low + now.jump, (now.low + now.high) / 2)
            place = jnp.where(now.turn == 0, -FLAT, middle)
            shift = rounding * jnp.sinh(place)
            system = KKTSystem(
                model, curvature, stiffness, fixed + shift * metric, among=self.among
            )

            def iterate(_: Count, last: _Iterate) -> _Iterate:
                step, level_step, _ = system.eliminate(weights * last.step, 0 * shift, 0.0)
                shrink = lanes.divide(1, (weights * step**2).sum((0, 1)) ** 0.5)
                return _Iterate(shrink * step * (weights > 0), shrink * level_step, shrink)

            first = _Iterate(now.step, shift, shift)
            step, level_step, distance = jax.lax.fori_loop(0, ITERATIONS, iterate, first)
            is_above = system.is_concave & jnp.isfinite(distance)
            bound = jnp.where(distance > 0, jnp.arcsinh((shift - distance) / rounding), -jnp.inf)
            low = jnp.where(is_above, jnp.maximum(now.low, bound), place)
            high = jnp.where(is_above, place, now.high)
            is_flat = (low >= -FLAT) & (high <= 3 * FLAT)
            is_point = rounding * jnp.sinh(low) < NO_DIRECTION
            done = (high - low <= 1.01 * WIDTH) | is_flat | is_point | (now.turn == MAX_TRIALS)
            jump = jnp.where(is_above, WIDTH, 8 * now.jump)
            vector = lanes.choose(is_above, (step, level_step), (now.step, now.level_step))
            new = _Bracket(now.turn, done, low, high, jump, *vector)
            return lanes.choose(now.done, now, new)._replace(turn=now.turn + 1)

        # Any start will do that no symmetry of the channel hides a mode from.
        start = np.sin(1.0 + np.arange(weights[..., 0].size) ** 2).reshape(*weights.shape[:2], 1)
        endless = jnp.full_like(rounding, jnp.inf)
        first = _Bracket(
            turn=jnp.int32(0),
            done=~wanted,
            low=-endless,
            high=jnp.arcsinh(HIGHEST / rounding),
            jump=endless,
            step=lanes.divide(start, weights**0.5),
            level_step=0 * rounding,
        )
        last = jax.lax.while_loop(lambda now: lanes.some(~now.done), trial, first)
        value, size = rounding * jnp.sinh(last.low), abs(last.step).max((0, 1))
        return Mode(
            curvature=jnp.where(
                value < NO_DIRECTION, -jnp.inf, jnp.where(abs(last.low) <= FLAT, 0, value)
            ),
            is_negative=last.high <= -FLAT,
            is_positive=last.low > 3 * FLAT,
            step=self.for_everyone(lanes.divide(last.step, size)),
            level_step=lanes.divide(last.level_step, size),
        )
