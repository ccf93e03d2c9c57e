"""The Lagrangian's Hessian in scaled moves, and whether it is positive anywhere on a subspace."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxspec.checks.constrained.normals import Chosen, Entries, Flags, Normals, PerUser, divide
from jaxspec.checks.constrained.slopes import Slopes
from jaxspec.checks.curvature import CURVATURE_LEVELS

# A constraint this near to the span of others is left out, which can only widen the subspace.
_DEPENDENT = 1e-9
_EPS = np.finfo(float).eps


class Form(NamedTuple):
    """A block a tone, and a utility's signed squares of `couplings`, on the M users in `order`."""

    order: Int[np.ndarray, "N M"]
    unit: Entries
    blocks: Float[np.ndarray, "N M M"]
    couplings: Float[np.ndarray, "N M C"]
    signs: Float[np.ndarray, " C"]
    normals: Normals
    precision: float  # the error of an eigenvalue, relative to the largest or to 1


def scaled_form(
    slopes: Slopes, worth: PerUser, moving: Flags, listening: Flags, error: float
) -> Form:
    """Choose units in which no term of a block exceeds 1, so that its rounding is known.

    Args:
        worth: of each rate in the Lagrangian, with a relative `error`. The other constraints are
            linear, and add no curvature.
    """
    channel, scale = slopes.channel, np.sqrt(abs(worth))
    if channel.bend is not None:
        scale = np.maximum(scale, np.sqrt(abs(np.diagonal(channel.bend))))
    heard = slopes.floors * listening[:, None]
    steepest = (np.maximum(slopes.gross_jacobian, heard) * scale).max(2)
    unit = np.where(steepest > 0, 1 / steepest, channel.spendable) * moving
    order = np.argsort(~moving, axis=1, kind="stable")[:, : moving.sum(1).max()]

    def in_units(x: np.ndarray) -> np.ndarray:
        return np.take_along_axis(x * unit[..., None], order[..., None], 1)

    # A rate changes by log(1 + a / (1 + b)), where a is its slope and b its floor's.
    jacobian = in_units(slopes.jacobian)
    half = (jacobian * worth) @ (jacobian / 2 + in_units(heard)).mT
    blocks, couplings, signs = -half - half.mT, jacobian[..., :0], np.zeros(0)
    precision = 4 * len(worth) * channel.eps + error
    if channel.bend is not None:
        scale = np.where(scale > 0, scale, 1)
        values, vectors = np.linalg.eigh(channel.bend / scale / scale[:, None])
        couplings = jacobian @ (vectors * scale[:, None] * np.sqrt(abs(values)))
        signs = np.where(values > 0, 1.0, -1.0)
    if len(blocks) == 1:  # With no other tone to couple to, they are part of the block.
        blocks = blocks + (couplings * signs) @ couplings.mT
        precision *= (couplings**2).sum(2).max(initial=1)
        couplings, signs = couplings[..., :0], signs[:0]
    normals = Normals(*map(in_units, slopes.normals))
    return Form(order, unit, blocks, couplings, signs, normals, precision)


def rising_move(form: Form, moving: Flags, held: Chosen) -> tuple[Entries | None, bool]:
    """A scaled move along `held` on which the form may be positive, and whether it surely is."""
    free = np.take_along_axis(moving, form.order, 1)
    local, shared = form.normals.scaled(free, held)
    local = divide(local, np.linalg.norm(local, axis=1, keepdims=True))
    shared = divide(shared, np.sqrt((shared**2).sum((0, 1))))
    if len(free) == 1:
        local, shared = np.concatenate([local, shared], 2), shared[..., :0]
    across, blur = _span(local)
    identity = np.eye(free.shape[1])
    projector = identity * free[:, None] - across @ across.mT
    values, vectors = np.linalg.eigh(projector @ (form.blocks + identity) @ projector - identity)
    vectors = projector @ vectors
    rounding = (form.precision + blur) * abs(values).max(1, keepdims=True, initial=1)

    # Each coupling gets a variable of its own, whose square the form gains or loses.
    ties, blur = _span((vectors.mT @ shared).reshape(values.size, -1))
    ties, rounding = ties[:, ties.any(0)], rounding + blur
    couplings = (vectors.mT @ form.couplings).reshape(values.size, -1)
    own = np.eye(len(form.signs), ties.shape[1] + len(form.signs), ties.shape[1])
    columns = np.vstack([np.hstack([ties, couplings]), own])

    def above(level: np.ndarray) -> Entries | None:
        mix = _positive_direction(np.append(values - level, form.signs), columns)
        if mix is None:
            return None
        move = np.zeros(moving.shape)
        mixed = vectors @ mix[: values.size].reshape(*values.shape, 1)
        np.put_along_axis(move, form.order, mixed[..., 0], 1)
        return divide(move, float(np.linalg.norm(move))) * moving

    if (possible := above(-rounding)) is None:
        return None, False
    for level in CURVATURE_LEVELS:
        if (certain := above(rounding + level)) is not None:
            return certain, True
    return possible, False


def _span(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An orthonormal basis, padded with zeros, of columns no longer than 1; and its error."""
    basis, lengths, _ = np.linalg.svd(columns, full_matrices=False)
    kept = lengths > _DEPENDENT
    blur = np.where(kept, 4 * _EPS / lengths, 0).max(-1, keepdims=True, initial=0)
    return basis * kept[..., None, :], blur


def _positive_direction(
    curvature: Float[np.ndarray, " modes"], columns: Float[np.ndarray, "modes C"]
) -> Float[np.ndarray, " modes"] | None:
    """`checks.inertia.positive_direction`, with only as many modes as are positive."""
    index = np.argsort(-curvature)[: min(columns.shape[1] + 1, (curvature > 0).sum())]
    if not len(index):
        return None
    root = np.sqrt(np.maximum(abs(curvature), _EPS**2))
    basis = np.linalg.qr(columns / root[:, None])[0]
    lost, mixes = np.linalg.eigh(basis[index] @ basis[index].T)
    if lost[0] >= 0.5:
        return None
    x = np.zeros_like(curvature)
    x[index] = mixes[:, 0]
    for _ in range(2):  # The second projection removes the rounding of the first.
        x -= basis @ (x @ basis)
    return x / root
