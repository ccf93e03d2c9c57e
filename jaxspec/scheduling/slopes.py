"""A goal's value and gradient at some mean rates, in float64: a steep goal overflows float32."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxspec.goals.goal import Goal, evaluate
from jaxspec.goals.names import name_of

Rows = Float[np.ndarray, "rows K"]

# The gradient is a mean over this many points a user, within these limits.
POINTS_PER_USER, FEWEST_POINTS, MOST_POINTS = 4, 64, 256
ROWS_AT_ONCE = 64
# Concavity is tested on this many pairs of points, over this many decades below the rates alone.
PAIRS, DECADES = 64, 3.0
ROUNDING = 1e-5


def value_at(goal: Goal, rates: Rows, weights: Rows) -> Float[np.ndarray, " rows"]:
    with jax.enable_x64(True):
        return np.asarray(_values(goal, rates, weights))


def slopes_near(goal: Goal, rates: Rows, weights: Rows, width: float) -> Rows:
    """The mean gradient over rates that differ from these by factors up to exp(+-width).

    At a corner of the goal, any one gradient would serve some users and starve the rest. Every user
    sees the same factors, so the slopes of an alpha-fair goal keep their exact proportions.
    """
    factors = np.exp(width * _latin_hypercube(rates.shape[-1]))
    with jax.enable_x64(True):
        return np.asarray(_mean_slopes(goal, rates, weights, factors))


def require_concave(goal: Goal, alone: Rows, weights: Rows) -> None:
    """Raise if the goal depends on the power, or is undefined or convex at some reachable rates."""
    if goal.is_linear or goal.is_minimum:
        return
    rng = np.random.default_rng(0)
    rows = np.arange(PAIRS) * len(alone) // PAIRS
    most = np.where(alone[rows] > 0, alone[rows], 1)
    first, second = most * 10 ** (-DECADES * rng.random((2, *most.shape)) ** 2)
    # Half the pairs differ in one user, whose curve the others' would else outweigh.
    pair, user = np.indices(first.shape)
    second = np.where((pair % 2 == 0) | (user == pair // 2 % first.shape[1]), second, first)
    with jax.enable_x64(True):
        (one, by_power), (other, _) = (
            jax.device_get(_gradients(goal, x, weights[rows])) for x in (first, second)
        )
    if (abs(by_power) > 0).any():
        _refuse(goal, "depends on the power spent")
    if np.isnan(value_at(goal, np.minimum(first, second), weights[rows])).any():
        _refuse(goal, "is NaN at some of the low rates that a schedule passes through")
    rise, size = (one - other) * (first - second), (abs(one) + abs(other)) * abs(first - second)
    if (rise.sum(1) > ROUNDING * size.sum(1)).any():
        _refuse(goal, "is not concave")


def _refuse(goal: Goal, fault: str) -> None:
    raise ValueError(
        f"the goal {name_of(goal)} {fault}, so schedule cannot maximise it; use a concave goal of "
        "the rates alone, such as 'proportional-fair' or 'max-min', or call solve"
    )


@functools.cache
def _latin_hypercube(users: int) -> Float[np.ndarray, "points K"]:
    points = min(max(POINTS_PER_USER * users, FEWEST_POINTS), MOST_POINTS)
    return np.random.default_rng(0).permuted(np.linspace([-1] * users, 1, points), axis=0)


@functools.partial(jax.jit, static_argnums=0)
def _values(goal: Goal, rates: Array, weights: Array) -> Float[Array, " rows"]:
    return jax.vmap(functools.partial(evaluate, goal))(rates, jnp.zeros_like(rates), weights)


@functools.partial(jax.jit, static_argnums=0)
def _gradients(goal: Goal, rates: Array, weights: Array) -> tuple[Array, Array]:
    """By the rates, and by the power. The rates serve as powers too: any positive ones will do."""
    return jax.vmap(jax.grad(functools.partial(evaluate, goal), (0, 1)))(rates, rates, weights)


@functools.partial(jax.jit, static_argnums=0)
def _mean_slopes(goal: Goal, rates: Array, weights: Array, factors: Array) -> Array:
    def of_row(row: tuple[Array, Array]) -> Array:
        slope = jax.grad(lambda x: evaluate(goal, x, jnp.zeros_like(x), row[1]))
        return jax.vmap(slope)(row[0] * factors).mean(0)

    return jax.lax.map(of_row, (rates, weights), batch_size=ROWS_AT_ONCE)
