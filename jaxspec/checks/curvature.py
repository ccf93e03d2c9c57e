"""The Hessian in scaled powers, and whether it is positive anywhere on a subspace."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxspec.checks.derivatives import Chosen, tone_hessians
from jaxspec.checks.first_order import Channel, Entries, Flags, Point, Scalar, sensitivity
from jaxspec.checks.inertia import positive_direction
from jaxspec.kernels import lanes

# Tried in turn, because a direction of strong curvature rises further than one of any curvature.
CURVATURE_LEVELS = (1e-1, 1e-2, 1e-4, 1e-7, 0.0)


class Form(NamedTuple):
    """The Hessian of M users: a block a tone, and a utility's signed squares of `couplings`."""

    unit: Float[Array, "M N"]
    blocks: Float[Array, "N M M"]
    couplings: Float[Array, "C M N"]
    signs: Float[Array, " C"]
    precision: Scalar | float  # the rounding of an eigenvalue, relative to the largest or to 1


def scaled_form(channel: Channel, point: Point, moving: Flags, chosen: Chosen) -> Form:
    """Choose units in which no term of a block exceeds 1, so that its rounding is known."""
    block, terms = channel.block._replace(weights=point.worth), point.terms
    scale, dtype = jnp.sqrt(abs(point.worth)), point.power.dtype
    if channel.utility is not None:
        bend = jax.hessian(channel.objective)(point.rates)
        scale = jnp.maximum(scale, jnp.sqrt(abs(jnp.diagonal(bend))))
    steepest = sensitivity(block, terms, scale, moving | (point.power > 0))
    unit = jnp.where(steepest > 0, 1 / steepest, channel.spendable[:, None])
    unit = jnp.where(moving, unit, 0)[chosen]
    blocks = tone_hessians(block, point.power, unit, chosen)
    precision = 4 * block.users * float(jnp.finfo(dtype).eps)
    form = Form(unit, blocks, jnp.zeros((0, *unit.shape), dtype), jnp.zeros(0, dtype), precision)
    if channel.utility is None:
        return form

    # The utility adds J' bend J, where J is the derivative of the rates by the powers.
    own = jnp.eye(block.users, dtype=bool)[chosen, :, None]
    jacobian = jnp.where(own, terms.of_total, -block.crosstalk[chosen] * terms.difference)
    scale = jnp.where(scale > 0, scale, 1)
    values, vectors = jnp.linalg.eigh(bend / scale / scale[:, None])
    mixes = vectors * scale[:, None] * jnp.sqrt(abs(values))
    couplings = jnp.einsum("rc,krn->ckn", mixes, jacobian * unit[:, None])
    signs = jnp.where(values > 0, 1, -1).astype(dtype)
    if block.tones > 1:
        return form._replace(couplings=couplings, signs=signs)
    # With no other tone to couple to, they are part of the block, and so of its rounding.
    return form._replace(
        blocks=blocks + jnp.einsum("ckn,cln->nkl", couplings, couplings * signs[:, None, None]),
        precision=precision * jnp.maximum((couplings**2).sum(0).max(), 1),
    )


class Modes(NamedTuple):
    """A form on a subspace: each block's eigenpairs, and the rows that tie the tones together."""

    values: Float[Array, "N M"]
    vectors: Float[Array, "N M M"]
    rounding: Float[Array, "N 1"]
    rows: Float[Array, "rows modes"]
    own_curvature: Float[Array, " rows"]

    def above(self, level: Array) -> tuple[Bool[Array, ""], Float[Array, "N M"]]:
        """Whether the curvature may exceed `level` somewhere, and with which mix of the modes."""
        excess = self.values - level
        if len(excess) == 1:  # On one tone no row is in force, so the last mode decides.
            return ~(excess[0, -1] <= 0), jnp.zeros_like(excess).at[0, -1].set(1)
        found, mix = positive_direction(jnp.append(excess, self.own_curvature), self.rows)
        return found, mix[: excess.size].reshape(excess.shape)


def modes_on_face(form: Form, moving: Flags, fixed_total: Bool[Array, " M"]) -> Modes:
    users, dtype = len(moving), form.unit.dtype
    both = moving.T[:, :, None] & moving.T[:, None, :]
    values, vectors = jnp.linalg.eigh(jnp.where(both, form.blocks, -np.eye(users, dtype=dtype)))
    rounding = form.precision * jnp.maximum(abs(values).max(1, keepdims=True), 1)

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
    return Modes(values, vectors, rounding, rows, own_curvature)


def rising_move(modes: Modes, moving: Flags) -> tuple[Bool[Array, ""], Bool[Array, ""], Entries]:
    """Whether the curvature may be positive on a face, whether it surely is, and the unit move."""
    levels = jnp.array(CURVATURE_LEVELS, modes.values.dtype)

    # Round 0 gives rounding the benefit of the doubt. The others deny it, and ask for a level.
    def try_level(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        index, possible, _, best = state
        level = jnp.where(index == 0, -modes.rounding, modes.rounding + levels[index - 1])
        found, mix = modes.above(level)
        return index + 1, possible | found, found & (index > 0), jnp.where(found, mix, best)

    def unfinished(state: tuple[Array, Array, Array, Array]) -> Array:
        index, possible, certain, _ = state
        return (index == 0) | (possible & ~certain & (index <= len(levels)))

    start = jnp.int32(0), jnp.array(False), jnp.array(False), jnp.zeros_like(modes.values)
    _, possible, certain, mix = jax.lax.while_loop(unfinished, try_level, start)
    move = moving * jnp.einsum("nkm,nm->kn", modes.vectors, mix)
    return possible, certain, lanes.divide(move, jnp.linalg.norm(move))
