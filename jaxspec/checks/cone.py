"""The second-order sufficient condition (Hayashi and Luo's Proposition 2.3):

    d' H d < 0  for every d other than zero in the critical cone.

The cone holds each row that has a multiplier. A row that is active without one is *weak*: a
direction may leave it, one way. Holding some weak rows and dropping the rest gives a subspace, a
*face*. If the cone has a direction of positive curvature, take a smallest face that holds one.
Every positive direction of that subspace then lies in the cone, up to sign, since a path between
two would otherwise cross a smaller face. So one direction from each face settles the question, as
in Kaplan's "A test for copositive matrices" (Linear Algebra and its Applications 313, 2000).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxspec.checks.curvature import Pencil
from jaxspec.checks.local_model import LocalModel
from jaxspec.checks.stationarity import Stationarity
from jaxspec.kernels import lanes
from jaxspec.kernels.block import PerLane, Power, PowerFlags
from jaxspec.kernels.constraints import Usage
from jaxspec.kernels.folding import received
from jaxspec.kernels.method import Count, Done
from jaxspec.kkt.constrained.curvature import Curvature
from jaxspec.kkt.constrained.linearisation import Gradient
from jaxspec.kkt.constrained.program import CAP, CEILING, FLOOR, LEVEL, TARGET, RowFlags
from jaxspec.kkt.constrained.system import KKTSystem

# Every face is tried for up to this many weak rows. Beyond it a greedy search tries a few, each of
# which holds all the rows that the last one's direction crossed.
MAX_WEAK, GREEDY_FACES = 8, 32
# At the maxima of the standard one-tone layouts, about 30% of the links are free. With fewer of
# them than the second, a smaller size saves less time than it takes to compile.
MOVING_SHARE, FEWEST_MOVERS = 0.4, 12
# A direction crosses a row if it moves it by more than this share of its reach.
CROSSING = 1e-6
# This share of a saddle's rise is spent on ending inside the targets.
INWARD_SHARE = 0.25


class SecondOrder(NamedTuple):
    """From a saddle, the goal rises along  t * direction + t**2 * correction."""

    curvature: PerLane
    is_maximum: Done
    direction: Power  # in the unit of power; zero unless its curvature is surely positive
    correction: Power


class _Search(NamedTuple):
    turn: Count
    done: Done
    held: RowFlags  # on the next face of a greedy search; or else on that of `step`
    curvature: PerLane
    is_maximum: Done
    step: Power


def second_order(model: LocalModel, found: Stationarity, tol: PerLane, wanted: Done) -> SecondOrder:
    """Test the `wanted` lanes, which must be stationary."""
    strong, weak = _critical_cone(model, found, tol)
    moving = _moving(model, strong)

    def among(movers: Int[Array, "M N lanes"] | None) -> SecondOrder:
        return _search_faces(Pencil(model, found, movers), found, strong, weak, wanted)

    # The cost is cubic in the users, but on a large network most are held at zero or at full
    # power. Shapes are fixed, so a smaller size is compiled too, for when the others fit in it.
    few = int(MOVING_SHARE * len(moving))
    if few < FEWEST_MOVERS or model.program.goal.is_minimum:
        return among(None)
    fits = ((moving.sum(0) <= few) | ~wanted).all()
    return jax.lax.cond(fits, lambda: among(jnp.argsort(~moving, 0)[:few]), lambda: among(None))


def _search_faces(
    pencil: Pencil, found: Stationarity, strong: RowFlags, weak: RowFlags, wanted: Done
) -> SecondOrder:
    model, program = pencil.model, pencil.model.program
    is_exhaustive = weak.sum(0) <= MAX_WEAK
    faces = jnp.where(is_exhaustive, 1 << jnp.minimum(weak.sum(0), MAX_WEAK), GREEDY_FACES)
    place = jnp.clip(jnp.cumsum(weak, 0) - 1, 0, MAX_WEAK)
    # Two powers that each move one way may only ever lower the curvature together. Without such
    # terms it is bounded from above on the whole cone. A greedy search tests that bound second,
    # which can prove a maximum, and third the face along which the bound rises.
    one_way = program.split(weak)
    side, blocks = pencil.among(1.0 * one_way[FLOOR] - one_way[CEILING]), pencil.blocks
    only_lowers = (side[:, None] * side * blocks > 0) & (lanes.identity(blocks) == 0)

    def try_face(now: _Search) -> _Search:
        is_bound = ~is_exhaustive & (now.turn == 1)
        chosen = jnp.where(is_exhaustive, weak & ((now.turn >> place) & 1 == 1), now.held & weak)
        held = strong | (chosen & ~is_bound)
        tested = jnp.where(is_bound & only_lowers, 0, blocks)
        mode = pencil.top_mode(tested, _moving(model, held), held, ~now.done)

        change = model.row_step(mode.step, mode.level_step)
        inward = (weak & ~held) * lanes.divide(change, model.reach)
        crosses, enters = inward < -CROSSING, inward > CROSSING
        surplus = crosses.sum(0) - enters.sum(0)
        is_downhill = (found.net * model.scale * mode.step).sum((0, 1)) < 0
        reverse = jnp.where(surplus == 0, is_downhill, surplus > 0)
        crosses, enters = lanes.choose(reverse, (enters, crosses), (crosses, enters))
        is_inside = ~mode.is_negative & ~crosses.any(0) & ~is_bound
        is_saddle = is_inside & mode.is_positive

        covers_cone = mode.is_negative & ((now.turn == 0) | is_bound)
        is_dead_end = ~is_exhaustive & (now.turn > 2) & ~crosses.any(0)
        is_maximum = covers_cone | (now.is_maximum & is_exhaustive & ~is_inside)
        following = jnp.where(now.turn == 2, False, jnp.where(is_bound, ~enters, held | crosses))
        new = _Search(
            turn=now.turn,
            done=covers_cone | is_saddle | is_dead_end | (now.turn + 1 >= faces),
            held=jnp.where(is_saddle, held, following),
            curvature=jnp.where(
                mode.is_negative | is_inside,
                jnp.maximum(now.curvature, mode.curvature),
                now.curvature,
            ),
            is_maximum=is_maximum,
            step=jnp.where(is_saddle, jnp.where(reverse, -mode.step, mode.step), 0),
        )
        return lanes.choose(now.done, now, new)._replace(turn=now.turn + 1)

    first = _Search(
        jnp.int32(0),
        ~wanted,
        weak & False,
        jnp.full(wanted.shape, -jnp.inf),
        wanted,
        0 * model.scale,
    )
    last = jax.lax.while_loop(lambda now: lanes.some(~now.done), try_face, first)
    step = jnp.where(abs(last.step) > CROSSING**2, last.step, 0)
    correction = jnp.zeros_like(step)
    if program.has_rate_rows:
        correction = jax.lax.cond(
            step.any(),
            lambda: _correction(pencil, found, last._replace(step=step)),
            lambda: correction,
        )
    is_maximum = last.is_maximum & _caps_are_limits(model, found, strong | weak)
    is_settled = is_maximum | step.any((0, 1))
    return SecondOrder(
        curvature=jnp.where(is_settled, last.curvature, jnp.maximum(last.curvature, 0)),
        is_maximum=is_maximum,
        direction=model.scale * step,
        correction=model.scale * correction,
    )


def _critical_cone(
    model: LocalModel, found: Stationarity, tol: PerLane
) -> tuple[RowFlags, RowFlags]:
    """The rows that have a multiplier, and the weak ones. A multiplier counts if it is more than
    the share `tol` of some moving power's gross slope."""
    program, active = model.program, model.active(found.resolution, tol) & model.rows_in_use()
    presses = {FLOOR: found.net < -tol * found.gross, CEILING: found.net > tol * found.gross}
    on_bounds = active & program.join(presses, False)
    moving = _moving(model, on_bounds)
    shares = found.multipliers * model.row_reach(lanes.divide(moving, found.gross))
    shares += found.multipliers * model.is_row(LEVEL) * model.point.level
    strong = on_bounds | (shares > tol)
    can_change = (model.row_reach(1.0 * moving) > 0) | model.is_row(LEVEL)
    return strong, active & ~strong & can_change


def _moving(model: LocalModel, held: RowFlags) -> PowerFlags:
    parts = model.program.split(held)
    return (model.scale > 0) & ~parts[FLOOR] & ~parts[CEILING]


def _correction(pencil: Pencil, found: Stationarity, saddle: _Search) -> Power:
    """The shortest step that takes the held rates back to their rows, to second order."""
    model, step = pencil.model, saddle.step
    slope = model.usage_change(step).tone_rates
    raised = received(model.raised, step)
    bend = model.row_change(Usage(-slope * (slope / 2 + raised), jnp.zeros_like(step)))
    rise = saddle.curvature * (pencil.metric * step**2).sum((0, 1)) / 2
    reach = model.is_row(TARGET) * model.reach
    inward = INWARD_SHARE * reach * lanes.divide(rise, rise + (found.multipliers * reach).sum(0))
    moving = _moving(model, saddle.held)
    damping = jnp.where(moving, 1, 1e40) * pencil.metric + pencil.damping
    system = KKTSystem(model, Curvature(), pencil.stiffness(moving, saddle.held), damping)
    moved = system.solve(Gradient(0 * step, 0 * saddle.curvature.clip(0)), inward - bend).power
    return jnp.where(step.any((0, 1)) & moving, moved, 0)


def _caps_are_limits(model: LocalModel, found: Stationarity, active: RowFlags) -> Done:
    """Whether an SINR above its cap is of no use: neither in lowering another rate, nor for the
    power itself, nor in sparing the interference that keeps a power on its floor at its cap."""
    if CAP not in model.program.shapes:
        return jnp.ones_like(active[0])
    parts, is_of_use = model.program.split(active), jnp.zeros_like(active[0])
    if model.program.block.constraints.min_power is not None:
        is_held = parts[CAP] & parts[FLOOR] & (model.rate_weights(found.multipliers) < 0)
        is_of_use |= is_held.any((0, 1))
    if model.is_curved:
        likes_power = model.program.goal.uses_power & parts[CAP].any(1) & (model.by_spent > 0)
        is_of_use |= parts[CAP].any((0, 1)) & ((model.by_rate < 0) | likes_power).any(0)
    return ~is_of_use
