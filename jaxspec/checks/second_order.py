"""Curvature on the critical cone, at a stationary allocation of one channel.

A constraint that is active with a zero multiplier is *weak*: a direction may leave it, one way.
Holding some weak constraints and dropping the rest gives a subspace, a *face*. If the cone has a
direction of positive curvature, take a smallest face that holds one. Every positive direction of
that subspace then lies in the cone, up to sign, since a path between two would otherwise cross a
smaller face. So one direction from each face settles the question.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxspec.checks.derivatives import tone_hessians
from jaxspec.checks.first_order import Channel, Entries, Flags, Point, Scalar, sensitivity
from jaxspec.checks.inertia import positive_direction
from jaxspec.kernels import lanes

# Every face is tried for up to this many weak constraints. Beyond it, a greedy search can still
# find a way up, but only the largest face can prove that there is none.
MAX_WEAK = 8
_GREEDY_FACES = 32
# Tried in turn, because a direction of strong curvature rises further than one of any curvature.
_CURVATURE_LEVELS = (1e-1, 1e-2, 1e-4, 1e-7, 0.0)

# One flag for each power, and in a last column one for each budget.
Constraints = Bool[Array, "K N+1"]


class Cone(NamedTuple):
    """The directions along which the objective is level to first order."""

    moving: Flags
    side: Float[Array, "K N+1"]  # +1 or -1 where a power or a total may move only that way, else 0
    binding: Bool[Array, " K"]  # users whose total must stay as it is
    idle: Flags  # powers that affect nothing, and so are as good as unspent


class Form(NamedTuple):
    """The Hessian in scaled powers: blocks, and a utility's signed squares of `couplings`."""

    unit: Entries
    blocks: Float[Array, "N K K"]
    couplings: Float[Array, "C K N"]
    signs: Float[Array, " C"]


class _Search(NamedTuple):
    tried: Int[Array, ""]
    held: Constraints
    done: Bool[Array, ""]
    doubt: Bool[Array, ""]
    direction: Entries


def curvature_test(channel: Channel, point: Point, tol: Scalar) -> tuple[Bool[Array, ""], Entries]:
    """Whether the curvature is negative on the whole cone; and a direction where it is positive.

    The direction is zero if there is none, or if rounding hides its sign.
    """
    cone = _critical_cone(channel, point, tol)
    form = _scaled_form(channel, point, cone)
    weak = cone.side != 0
    exhaustive = weak.sum() <= MAX_WEAK
    faces = jnp.where(exhaustive, 1 << jnp.minimum(weak.sum(), MAX_WEAK), _GREEDY_FACES)
    place = jnp.clip(jnp.cumsum(weak).reshape(weak.shape) - 1, 0, MAX_WEAK)
    blur = jnp.finfo(point.power.dtype).eps ** 0.5

    def try_face(search: _Search) -> _Search:
        held = jnp.where(exhaustive, weak & ((search.tried >> place) & 1 == 1), search.held)
        moving = cone.moving & ~held[:, :-1]
        fixed_total = cone.binding | held[:, -1]
        possible, certain, move = _rising_on_face(form, moving, fixed_total)

        leaning = jnp.where(held, 0, cone.side) * _with_totals(move, form.unit * moving)
        wrong_as_is, wrong_reversed = leaning < -blur, leaning > blur
        downhill = (point.gradient * form.unit * move).sum() < 0
        more_wrong = wrong_as_is.sum() - wrong_reversed.sum()
        reverse = jnp.where(more_wrong == 0, downhill, more_wrong > 0)
        wrong = jnp.where(reverse, wrong_reversed, wrong_as_is)
        inside = possible & ~wrong.any()
        direction = jnp.where(reverse, -move, move) * form.unit
        direction = _into_cone(direction, cone, moving, fixed_total, form.unit, point.power)

        first = search.tried == 0
        dead_end = ~exhaustive & ~wrong.any()
        return _Search(
            search.tried + 1,
            held | wrong,
            (inside & certain) | (first & ~possible) | dead_end,
            search.doubt | inside | (possible & ~exhaustive),
            jnp.where(inside & certain, direction, 0),
        )

    no = jnp.array(False)
    start = _Search(jnp.int32(0), jnp.zeros_like(weak), no, no, jnp.zeros_like(point.power))
    search = jax.lax.while_loop(lambda s: ~s.done & (s.tried < faces), try_face, start)
    finite = jnp.isfinite(form.blocks).all() & jnp.isfinite(form.couplings).all()
    return finite & ~search.doubt, search.direction


def _critical_cone(channel: Channel, point: Point, tol: Scalar) -> Cone:
    free = point.can_rise & point.can_fall
    moving = free | ((point.can_rise | point.can_fall) & (abs(point.excess) <= tol))

    # A link that counts for nothing can only do harm, or nothing at all.
    counts = ((channel.weights > 0) | (point.worth != 0))[:, None] & (point.terms.of_floor > 0)
    exposed = counts & (moving | (point.power > 0))
    harms = ((channel.block.crosstalk > 0) & exposed).any(1)
    stays_off = ~point.can_fall & (point.worth >= 0).all()
    moving &= counts | (harms & ~stays_off)
    idle = ~counts & ~harms & point.can_fall

    finest = jnp.where(moving, point.size, jnp.inf).min(1)
    binding = point.spent & (point.multipliers > tol * finest)
    # A fixed total needs one power to fall for another to rise.
    can_trade = (moving & point.can_rise).any(1) & (moving & point.can_fall).any(1)
    moving &= (can_trade | ~binding)[:, None]
    weak_budget = point.spent & ~binding & moving.any(1) & ~idle.any(1)
    side = jnp.where(moving & ~free, jnp.where(point.can_rise, 1, -1), 0)
    side = jnp.column_stack([side, jnp.where(weak_budget, -1, 0)]).astype(point.power.dtype)
    return Cone(moving, side, binding, idle)


def _scaled_form(channel: Channel, point: Point, cone: Cone) -> Form:
    """Choose units in which no term of a block exceeds 1, so that its rounding is known."""
    block, terms = channel.block._replace(weights=point.worth), point.terms
    scale = jnp.sqrt(abs(point.worth))
    if channel.utility is not None:
        bend = jax.hessian(channel.objective)(point.rates)
        scale = jnp.maximum(scale, jnp.sqrt(abs(jnp.diagonal(bend))))
    steepest = sensitivity(block, terms, scale, cone.moving | (point.power > 0))
    unit = jnp.where(steepest > 0, 1 / steepest, channel.spendable[:, None])
    unit = jnp.where(cone.moving, unit, 0)
    blocks = tone_hessians(block, point.power, unit)
    if channel.utility is None:
        return Form(unit, blocks, jnp.zeros((0, *unit.shape), unit.dtype), jnp.zeros(0, unit.dtype))

    # The utility adds J' bend J, where J is the derivative of the rates by the powers.
    own = jnp.eye(block.users, dtype=bool)[..., None]
    jacobian = jnp.where(own, terms.of_total, -block.crosstalk * terms.difference) * unit[:, None]
    scale = jnp.where(scale > 0, scale, 1)
    values, vectors = jnp.linalg.eigh(bend / scale / scale[:, None])
    mixes = vectors * scale[:, None] * jnp.sqrt(abs(values))
    couplings = jnp.einsum("rc,krn->ckn", mixes, jacobian)
    return Form(unit, blocks, couplings, jnp.where(values > 0, 1, -1).astype(unit.dtype))


def _rising_on_face(
    form: Form, moving: Flags, fixed_total: Bool[Array, " K"]
) -> tuple[Bool[Array, ""], Bool[Array, ""], Entries]:
    """Whether the curvature may be positive on a face, whether it surely is, and the unit move."""
    users, tones = moving.shape
    dtype = form.unit.dtype
    both = moving.T[:, :, None] & moving.T[:, None, :]
    values, vectors = jnp.linalg.eigh(jnp.where(both, form.blocks, -jnp.eye(users, dtype=dtype)))
    rounding = 4 * users * jnp.finfo(dtype).eps * jnp.maximum(abs(values).max(1, keepdims=True), 1)

    # Each row gets a variable of its own. For a coupling it is the row's value, whose square the
    # form gains or loses. A budget that is not in force holds only that variable at zero.
    in_force = fixed_total & moving.any(1)
    totals = jnp.where(moving & in_force[:, None], form.unit, 0)
    totals = lanes.divide(totals, totals.max(1, keepdims=True))
    budget_rows = jnp.einsum("kn,nkm->knm", totals, vectors)
    coupling_rows = jnp.einsum("ckn,nkm->cnm", form.couplings * moving, vectors)
    own = jnp.concatenate([~in_force, jnp.ones(len(form.signs), bool)]).astype(dtype)
    rows = jnp.concatenate([budget_rows, coupling_rows]).reshape(len(own), -1)
    rows = jnp.column_stack([rows, jnp.diag(own)])
    own_curvature = jnp.concatenate([-jnp.ones(users, dtype), form.signs])
    levels = jnp.array(_CURVATURE_LEVELS, dtype)

    # Round 0 gives rounding the benefit of the doubt. The others deny it, and ask for a level.
    def try_level(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        index, possible, _, best = state
        shift = jnp.where(index == 0, -rounding, rounding + levels[index - 1])
        found, x = positive_direction(jnp.append(values - shift, own_curvature), rows)
        return index + 1, possible | found, found & (index > 0), jnp.where(found, x, best)

    def unfinished(state: tuple[Array, Array, Array, Array]) -> Array:
        index, possible, certain, _ = state
        return (index == 0) | (possible & ~certain & (index <= len(levels)))

    start = jnp.int32(0), jnp.array(False), jnp.array(False), jnp.zeros_like(rows[0])
    _, possible, certain, x = jax.lax.while_loop(unfinished, try_level, start)
    move = moving * jnp.einsum("nkm,nm->kn", vectors, x[: users * tones].reshape(tones, users))
    return possible, certain, lanes.divide(move, jnp.linalg.norm(move))


def _with_totals(move: Entries, unit: Entries) -> Float[Array, "K N+1"]:
    """A scaled move, and beside it the change in each user's total on a like scale."""
    return jnp.column_stack([move, lanes.divide((move * unit).sum(1), unit.max(1))])


def _into_cone(
    direction: Entries,
    cone: Cone,
    moving: Flags,
    fixed_total: Bool[Array, " K"],
    unit: Entries,
    power: Entries,
) -> Entries:
    """Remove the rounding that leaves `direction` just outside the cone."""
    side = cone.side[:, :-1]
    direction = jnp.where(side * direction < 0, 0, direction)

    def rebalanced(direction: Entries, shares: Entries, applies: Array) -> Entries:
        total = direction.sum(1)
        surplus = jnp.where(fixed_total | (applies & (total > 0)), total, 0)
        return direction - lanes.divide(shares, shares.sum(1, keepdims=True)) * surplus[:, None]

    # First from powers that nobody needs, then where it disturbs least, then from whatever moves.
    capped = cone.side[:, -1] != 0
    roomy = jnp.where(moving & (side == 0), unit, 0)
    direction = rebalanced(direction, jnp.where(cone.idle, power, 0), cone.idle.any(1))
    direction = rebalanced(direction, lanes.divide(roomy, roomy.max(1, keepdims=True)) ** 2, capped)
    return rebalanced(direction, abs(direction), capped)
