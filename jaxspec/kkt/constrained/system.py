"""Newton's equations for the KKT conditions, solved directly, in time linear in the tones.

With the Lagrangian's Hessian H and the rows' Jacobian A, the powers' step d and the
multipliers' step dy solve

    (damping - H) d - A' dy = gradient,
    A d + dy / stiffness = wanted.

A row's *stiffness* is how fast its multiplier must grow as its slack shrinks: for a row that holds,
about the multiplier over the slack. So a binding row gets the `wanted` change in its slack, and one
with room hardly acts.

A rate on one tone depends only on that tone's powers. So H has a block for each tone, and a row on
a single tone is eliminated into its block. What ties the tones together is a *border* of a few
columns V: the other rows, and the goal's own curvature. With the blocks B, eliminating d leaves the
Schur complement, whose size does not depend on the tones:

    S = 1 / stiffness + V' B^-1 V.

At a constrained maximum a block may well be indefinite. The step leads to a maximum just if S has
as many negative pivots as B and the stiffnesses have together (Haynsworth's inertia formula).
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxspec.kernels import lanes
from jaxspec.kernels.block import PerLane, Power, per_weight
from jaxspec.kernels.constraints import share_of
from jaxspec.kernels.ldl import factorise
from jaxspec.kernels.marginals import ToneMatrices
from jaxspec.kkt.constrained.curvature import Columns, Curvature, PerColumn
from jaxspec.kkt.constrained.linearisation import Gradient, Linearisation
from jaxspec.kkt.constrained.program import CAP, CEILING, FLOOR, LEVEL, TARGET, Rows

# No slack counts as less than this share of its row's size. So rows that bind as one, such as a
# link's budget and its station's, leave the system regular.
LEAST_SLACK = 1e-9


#: Picks some users along an array's first axis, on each tone and in each lane.
Among = Callable[[Array], Array]


def everyone(x: Array) -> Array:
    return x


class Step(NamedTuple):
    power: Power
    level: PerLane
    multipliers: Rows


def stiffness_of(model: Linearisation, multipliers: Rows, slacks: Rows) -> Rows:
    """Zero for a row that is not in use."""
    least = model.program.join({FLOOR: 0.0, CEILING: 0.0}, LEAST_SLACK) * model.row_sizes()
    return jnp.where(model.rows_in_use(), lanes.divide(multipliers, slacks + least), 0)


class KKTSystem:
    """The equations above, factorised.

    Args:
        damping: a term on the diagonal, such as Levenberg-Marquardt's.
        must_ascend: if the system does not lead to a maximum, make its negative pivots positive.
        among: picks the powers that may move, if only a few do. `curvature.blocks` and the powers
            in `eliminate` are then just those.
        has_budgets: whether a link's own budget is in use. If not, the border is far narrower.

    Attributes:
        is_concave: whether it led to a maximum as it stood.
    """

    def __init__(
        self,
        model: Linearisation,
        curvature: Curvature,
        stiffness: Rows,
        damping: Power | float = 0.0,
        must_ascend: bool = False,
        among: Among = everyone,
        has_budgets: bool = True,
    ) -> None:
        self.model, self.stiffness = model, stiffness
        # Where the blocks take a product with the Jacobian anyway, one tone's targets join it.
        local_targets = model.program.block.tones == 1 and curvature.factor is not None
        self.inverse_lower, self.pivots = _factorised_blocks(
            model, curvature, stiffness, damping, local_targets, among
        )
        border, level_row, column_stiffness, self.border_rows = _border(
            model, curvature, stiffness, local_targets, has_budgets
        )
        # Each column is scaled so that its stiffness is 1 or -1. Then none is divided by zero.
        self.root, signs = abs(column_stiffness) ** 0.5, jnp.where(column_stiffness < 0, -1.0, 1.0)
        border = among(border)
        if self.inverse_lower is not None:
            border = lanes.matmul(self.inverse_lower, border)
        self.border = lanes.stored(border * self.root[:, None])
        self.level_row = level_row * self.root

        # The system as it stands and the one with positive pivots lie side by side, on a new axis.
        pivots, signs = (
            jnp.stack([x, abs(x)] if must_ascend else [x], -2) for x in (self.pivots, signs)
        )
        # The letters are: k a user, i and j columns, n a tone, and l a lane.
        scaled = (self.border / each[:, None] for each in jnp.unstack(pivots, axis=-2))
        schur = jnp.stack([jnp.einsum("kinl,kjnl->ijl", x, self.border) for x in scaled], -2)
        # The level is one more block, of one entry. That entry is the curvature of ln(level), 1.
        schur += (self.level_row[:, None] * self.level_row)[:, :, None]
        factors = factorise(schur + lanes.identity(schur) * signs)
        negative = (self.pivots < 0).sum((0, 1)) + (signs[:, 0] < 0).sum(0)
        self.is_concave = negative == (factors.pivots[:, 0] < 0).sum(0)
        self.pivots, self.schur = jax.tree.map(
            lambda x: jnp.where(self.is_concave, x[..., 0, :], x[..., -1, :]), (pivots, factors)
        )

    def solve(self, gradient: Gradient, wanted: Rows) -> Step:
        """It is linear in both arguments, so JAX can transpose it."""
        model, rows, senders = self.model, self.border_rows, self.model.program.senders
        index, count = jnp.arange(len(wanted))[:, None], rows.stop - rows.start
        # The rows in the blocks.
        local = jnp.where(index < rows.stop, 0, self.stiffness)
        right = model.scale * (gradient.power + model.transposed(local * wanted))
        # The goal's columns come last, and no change is wanted of them.
        of_columns = jnp.pad(wanted[rows], ((0, len(self.root) - count), (0, 0)))
        step, level, of_border = self.eliminate(senders.pick(right), gradient.level, of_columns)
        step = senders.place(step)
        of_blocks = local * (wanted - model.slack_change(step))
        parts = of_blocks[: rows.start], of_border[:count], of_blocks[rows.stop :]
        return Step(step, level, jnp.concatenate(parts))

    def eliminate(
        self, right: Power, by_level: PerLane, wanted: PerColumn | float
    ) -> tuple[Power, PerLane, PerColumn]:
        """The steps of the powers, the level and the border's multipliers, by block elimination."""
        lower, border = self.inverse_lower, self.border
        reduced = (right if lower is None else lanes.total(lower * right, 1)) / self.pivots
        loads = lanes.total(lanes.total(border * reduced[:, None]), 1)
        right = self.root * wanted - loads - self.level_row * by_level
        inner = lanes.total(self.schur.inverse_lower * right, 1) / self.schur.pivots
        pull = lanes.total(self.schur.inverse_lower * inner[:, None])
        reduced += lanes.total(border * pull[:, None], 1) / self.pivots
        step = lanes.stored(reduced if lower is None else lanes.total(lower * reduced[:, None]))
        return step, by_level + (self.level_row * pull).sum(0), self.root * pull


def _factorised_blocks(
    model: Linearisation,
    curvature: Curvature,
    stiffness: Rows,
    damping: Power | float,
    local_targets: bool,
    among: Among,
) -> tuple[ToneMatrices | None, Power]:
    """The `Factors` of B: minus the Hessian by two powers of one tone, plus its own rows' terms.

    A diagonal B is its own pivots, and has no other factor.
    """
    stiff, scale = model.program.split(stiffness), model.scale
    diagonal = jnp.where(scale > 0, (stiff[FLOOR] + stiff[CEILING]) * scale**2 + damping, 1)
    pick = model.program.senders.pick
    diagonal, jacobian = among(pick(diagonal)), among(model.rate_jacobian)
    factors = [] if curvature.factor is None else [curvature.factor]
    if CAP in stiff:
        factors.append(pick(stiff[CAP]) * jacobian)
    if local_targets and TARGET in stiff:
        factors.append(pick(stiff[TARGET][:, None]) * jacobian)
    terms = [] if curvature.blocks is None else [curvature.blocks]
    if factors:
        terms.append(lanes.matmul(functools.reduce(jnp.add, factors), jacobian.swapaxes(0, 1)))
    if not terms:
        return None, diagonal
    blocks = sum(terms, lanes.identity(jacobian[:, : len(diagonal)]) * diagonal)
    return factorise((blocks + blocks.swapaxes(0, 1)) / 2)


def _border(
    model: Linearisation,
    curvature: Curvature,
    stiffness: Rows,
    local_targets: bool,
    has_budgets: bool,
) -> tuple[Columns, PerColumn, PerColumn, slice]:
    """V, its row for the level, each column's stiffness, and the rows of A that are columns."""
    program, block, senders = model.program, model.program.block, model.program.senders
    scale, jacobian = senders.pick(model.scale)[:, None], senders.place(model.rate_jacobian)
    columns, first = [jacobian[:, :0]], 0 if has_budgets else block.users
    if LEVEL in program.shapes:
        assert has_budgets  # Only the first rows can be left out.
        columns.append(jacobian * per_weight(block, jnp.ones_like(block.budget))[:, None])
    for limit in program.limits[not has_budgets :]:
        shares = share_of(jnp.eye(len(limit.bound))[..., None], limit.bound)
        columns.append(-scale * senders.pick(jax.vmap(limit.price, out_axes=1)(shares)))
    if TARGET in program.shapes and not local_targets:
        columns.append(jacobian)
    rows = slice(first, first + sum(x.shape[1] for x in columns))
    stiffness = stiffness[rows]
    if (goal := curvature.goal) is not None:
        columns.append(goal.columns)
        stiffness = jnp.concatenate([stiffness, goal.stiffness])
    is_level = jnp.arange(len(stiffness))[:, None] < block.users * (LEVEL in program.shapes)
    return jnp.concatenate(columns, 1), jnp.where(is_level, -model.point.level, 0), stiffness, rows
