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

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxspec.kernels import curve, lanes
from jaxspec.kernels.block import PerLane, Power, per_weight
from jaxspec.kernels.constraints import share_of
from jaxspec.kernels.inverse import for_each
from jaxspec.kernels.ldl import factorise
from jaxspec.kernels.marginals import ToneMatrices
from jaxspec.kkt.constrained.linearisation import Gradient, Linearisation
from jaxspec.kkt.constrained.program import CAP, CEILING, FLOOR, LEVEL, TARGET, Rows

Columns = Float[Array, "K columns N lanes"]
PerColumn = Float[Array, "columns lanes"]

# No slack counts as less than this share of its row's size. So rows that bind as one, such as a
# link's budget and its station's, leave the system regular.
LEAST_SLACK = 1e-9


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
        damping: Levenberg-Marquardt's term on the diagonal. With one, a system that does not lead
            to a maximum also has its negative pivots made positive, so that every step ascends.

    Attributes:
        is_concave: whether it led to a maximum as it stood.
    """

    def __init__(
        self, model: Linearisation, multipliers: Rows, stiffness: Rows, damping: Power | None = None
    ) -> None:
        self.model, self.stiffness = model, stiffness
        jacobian, raised = _rate_jacobian(model)
        blocks = _blocks(model, jacobian, raised, multipliers, stiffness, damping)
        self.inverse_lower, self.pivots = factorise(blocks)

        border, level_row, column_stiffness, self.border_rows = _border(model, jacobian, stiffness)
        # Each column is scaled so that its stiffness is 1 or -1. Then none is divided by zero.
        self.root, signs = abs(column_stiffness) ** 0.5, jnp.where(column_stiffness < 0, -1.0, 1.0)
        self.border = lanes.stored(lanes.matmul(self.inverse_lower, border) * self.root[:, None])
        self.level_row = level_row * self.root

        # The system as it stands and the one with positive pivots lie side by side, on a new axis.
        pivots, signs = (
            jnp.stack([x] if damping is None else [x, abs(x)], -2) for x in (self.pivots, signs)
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
        model, count, columns = self.model, self.border_rows, len(self.root)
        # The rows in the blocks.
        local = jnp.where(jnp.arange(len(wanted))[:, None] < count, 0, self.stiffness)
        right = model.scale * (gradient.power + model.transposed(local * wanted))
        reduced = (self.inverse_lower * right).sum(1) / self.pivots

        # The border. The goal's columns come last, and no change is wanted of them.
        right = self.root * jnp.pad(wanted[:count], ((0, columns - count), (0, 0)))
        right -= (self.border * reduced[:, None]).sum((0, 2)) + self.level_row * gradient.level
        inner = (self.schur.inverse_lower * right).sum(1) / self.schur.pivots
        pull = (self.schur.inverse_lower * inner[:, None]).sum(0)

        # Back through the blocks.
        reduced += (self.border * pull[:, None]).sum(1) / self.pivots
        step = lanes.stored((self.inverse_lower * reduced[:, None]).sum(0))
        of_blocks = local * (wanted - model.slack_change(step))
        return Step(
            power=step,
            level=gradient.level + (self.level_row * pull).sum(0),
            multipliers=jnp.concatenate([(self.root * pull)[:count], of_blocks[count:]]),
        )


def _rate_jacobian(model: Linearisation) -> tuple[ToneMatrices, ToneMatrices]:
    """`[k, r]`, for a step of k: the change in r's rate, and in ln(r's interference)."""
    power, _, interference, _ = model.point
    raised = model.program.block.crosstalk * model.scale[:, None] * curve.over(1, interference)
    own = lanes.identity(raised) * (model.by_power * model.scale)
    return lanes.stored(own - raised * curve.signal_share(power, interference)), raised


def _blocks(
    model: Linearisation,
    jacobian: ToneMatrices,
    raised: ToneMatrices,
    multipliers: Rows,
    stiffness: Rows,
    damping: Power | None,
) -> ToneMatrices:
    """B, as `[k, j]`: minus the Hessian by two powers of one tone, plus its own rows' terms.

    Along a step that changes a rate by a and ln(interference) by b, the rate's second derivative is
    -a (a + 2 b). So B is the symmetric part of `factor` times the transposed Jacobian. On one tone
    the targets and the goal's curvature belong to that tone too, and need no border.
    """
    weights, stiff, scale = (
        model.rate_weights(multipliers),
        model.program.split(stiffness),
        model.scale,
    )
    eye, on_rates, one_tone = lanes.identity(jacobian), stiff.get(CAP, 0), scale.shape[1] == 1
    diagonal = (stiff[FLOOR] + stiff[CEILING]) * scale**2 + (0 if damping is None else damping)
    blocks = eye * jnp.where(scale > 0, diagonal, 1)
    factor = weights * (jacobian + 2 * raised) + on_rates * jacobian
    if one_tone and TARGET in stiff:
        factor += stiff[TARGET][:, None] * jacobian
    if one_tone and model.is_curved:
        by_rate, by_spent = jax.vmap(model.slope_change)(jacobian[:, :, 0], (eye * scale)[:, :, 0])
        factor -= by_rate[:, :, None]
        blocks -= by_spent[:, :, None] * scale
    blocks += lanes.matmul(factor, jacobian.swapaxes(0, 1))
    return (blocks + blocks.swapaxes(0, 1)) / 2


def _border(
    model: Linearisation, jacobian: ToneMatrices, stiffness: Rows
) -> tuple[Columns, PerColumn, PerColumn, int]:
    """V, its row for the level, each column's stiffness, and how many columns are rows of A."""
    program, scale, columns = model.program, model.scale[:, None], [jacobian[:, :0]]
    block = program.block
    if LEVEL in program.shapes:
        columns.append(jacobian * per_weight(block, jnp.ones_like(block.budget))[:, None])
    for limit in program.limits:
        rows = share_of(jnp.eye(len(limit.bound))[..., None], limit.bound)
        columns.append(-scale * jax.vmap(limit.price, out_axes=1)(rows))
    if TARGET in program.shapes and block.tones > 1:
        columns.append(jacobian)
    count = sum(x.shape[1] for x in columns)
    stiffness = stiffness[:count]
    if model.is_curved and block.tones > 1:
        directions, curvatures = _goal_columns(model, jacobian)
        columns.append(directions)
        stiffness = jnp.concatenate([stiffness, curvatures])
    is_level = jnp.arange(len(stiffness))[:, None] < block.users * (LEVEL in program.shapes)
    return jnp.concatenate(columns, 1), jnp.where(is_level, -model.point.level, 0), stiffness, count


def _goal_columns(model: Linearisation, jacobian: ToneMatrices) -> tuple[Columns, PerColumn]:
    """Each eigenvector of the goal's Hessian acts as a row, with minus its eigenvalue as stiffness.

    The Hessian is by relative changes in the rates and, if the goal uses them, the total powers.
    """
    users, totals = len(model.rates), jnp.concatenate([model.rates, model.spent])
    size = users * (1 + model.program.goal.uses_power)

    def column(change: Float[Array, "2K lanes"]) -> Float[Array, "size lanes"]:
        return (jnp.concatenate(model.slope_change(change[:users], change[users:])) * totals)[:size]

    hessian = jax.vmap(column)(jnp.eye(size, 2 * users)[..., None] * totals)
    values, vectors = for_each(jnp.linalg.eigh, hessian.T)
    vectors = lanes.divide(jnp.moveaxis(vectors, 0, -1), totals[:size, None])[:, :, None]
    columns = lanes.matmul(jacobian, vectors[:users])
    if size > users:
        columns += model.scale[:, None] * vectors[users:]
    return columns, -values.T
