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

from jaxspec.checks.cone import Cone, critical_cone, into_cone
from jaxspec.checks.curvature import Form, modes_on_face, rising_move, scaled_form
from jaxspec.checks.first_order import Channel, Entries, Point, Scalar
from jaxspec.kernels import lanes

# Every face is tried for up to this many weak constraints. Beyond it, a greedy search can still
# find a way up, but only a bound on the whole cone can prove that there is none.
MAX_WEAK = 8
_GREEDY_FACES = 32
# At the maxima of the standard one-tone layouts, about 30% of the links are free.
_MOVING_SHARE = 0.4
# With fewer users a tone than this, a smaller size saves less time than it takes to compile.
_FEWEST_USERS = 12

Finding = tuple[Bool[Array, ""], Entries]


class _Search(NamedTuple):
    tried: Int[Array, ""]
    held: Bool[Array, "K N+1"]  # one flag for each power, and in a last column one for each budget
    done: Bool[Array, ""]
    doubt: Bool[Array, ""]
    direction: Entries


def curvature_test(channel: Channel, point: Point, tol: Scalar, thorough: bool) -> Finding:
    """Whether the curvature is negative on the whole cone; and a direction where it is positive.

    The direction is zero if there is none, or if rounding hides its sign. Unless `thorough`, only
    the largest face is tried, and no direction is sought.
    """
    cone = critical_cone(channel, point, tol)
    users, tones = cone.moving.shape
    moves = cone.moving.any(1)

    def among(size: int) -> Finding:
        chosen = slice(None) if size == users else jnp.argsort(~moves)[:size]
        form = scaled_form(channel, point, cone.moving, chosen)
        finite = jnp.isfinite(form.blocks).all() & jnp.isfinite(form.couplings).all()
        part, still = Cone(*(x[chosen] for x in cone)), jnp.zeros_like(point.power)
        if not thorough:
            modes = modes_on_face(form, part.moving, part.binding)
            return finite & ~modes.above(-modes.rounding)[0], still
        maximum, direction = _search_faces(form, part, point.power[chosen], point.gradient[chosen])
        return finite & maximum, still.at[chosen].set(direction)

    # The cost is cubic in the users, but on a large network most are held at zero or at full
    # power. Shapes are fixed, so a smaller size is compiled too, for when the others fit in it.
    few = int(_MOVING_SHARE * users)
    if few < _FEWEST_USERS * tones:
        return among(users)
    return jax.lax.cond(moves.sum() <= few, lambda: among(few), lambda: among(users))


def _search_faces(form: Form, cone: Cone, power: Entries, gradient: Entries) -> Finding:
    weak = cone.side != 0
    exhaustive = weak.sum() <= MAX_WEAK
    faces = jnp.where(exhaustive, 1 << jnp.minimum(weak.sum(), MAX_WEAK), _GREEDY_FACES)
    place = jnp.clip(jnp.cumsum(weak).reshape(weak.shape) - 1, 0, MAX_WEAK)
    blur = jnp.finfo(power.dtype).eps ** 0.5
    side = cone.side[:, :-1].T
    # Two powers that each move one way may only ever lower the form together. Leaving such terms
    # out bounds it from above on the whole cone. Before a greedy search, turn -2 tests that bound,
    # which can prove a maximum, and turn -1 tries the face along which the bound rises.
    only_lowers = side[:, :, None] * side[:, None] * form.blocks < 0
    only_lowers &= ~jnp.eye(len(power), dtype=bool)

    def try_face(search: _Search) -> _Search:
        bounding, searching = search.tried == -2, search.tried >= 0
        held = jnp.where(exhaustive, weak & ((search.tried >> place) & 1 == 1), search.held)
        face = cone._replace(moving=cone.moving & ~held[:, :-1], binding=cone.binding | held[:, -1])
        blocks = jnp.where(bounding & only_lowers, 0, form.blocks)
        modes = modes_on_face(form._replace(blocks=blocks), face.moving, face.binding)
        possible, certain, move = rising_move(modes, face.moving)

        leaning = jnp.where(held, 0, cone.side) * _with_totals(move, form.unit * face.moving)
        wrong_as_is, wrong_reversed = leaning < -blur, leaning > blur
        downhill = (gradient * form.unit * move).sum() < 0
        more_wrong = wrong_as_is.sum() - wrong_reversed.sum()
        reverse = jnp.where(more_wrong == 0, downhill, more_wrong > 0)
        wrong = jnp.where(reverse, wrong_reversed, wrong_as_is)
        unused = weak & ~jnp.where(reverse, wrong_as_is, wrong_reversed)
        inside = possible & ~wrong.any() & ~bounding
        direction = into_cone(jnp.where(reverse, -move, move) * form.unit, face, form.unit, power)

        none_anywhere = (bounding | (search.tried == 0)) & ~possible
        dead_end = ~exhaustive & searching & ~wrong.any()
        return _Search(
            search.tried + 1,
            jnp.where(searching, held | wrong, bounding & unused),
            (inside & certain) | none_anywhere | dead_end,
            search.doubt | inside | (possible & ~exhaustive & searching),
            jnp.where(inside & certain, direction, 0),
        )

    no, first = jnp.array(False), jnp.where(exhaustive, 0, -2).astype(jnp.int32)
    start = _Search(first, jnp.zeros_like(weak), no, no, jnp.zeros_like(power))
    search = jax.lax.while_loop(lambda s: ~s.done & (s.tried < faces), try_face, start)
    return ~search.doubt, search.direction


def _with_totals(move: Entries, unit: Entries) -> Float[Array, "K N+1"]:
    """A scaled move, and beside it the change in each user's total on a like scale."""
    return jnp.column_stack([move, lanes.divide((move * unit).sum(1), unit.max(1))])
