"""Give `solve` its derivatives: implicit ones, at the solution, a block of channels at a time."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float

from jaxspec.driver.devices import dispatch
from jaxspec.driver.layout import plan_layout
from jaxspec.driver.loop import Inputs
from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, as_block, from_lanes, to_lanes
from jaxspec.kernels.method import Method
from jaxspec.kkt import implicit
from jaxspec.model.problem import Problem
from jaxspec.model.solution import Solution, Status

Changes = dict[str, Array]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def differentiable_dispatch(method: Method, history: bool, inputs: Inputs) -> Solution:
    return dispatch(method, history, inputs)


def _solution_and_change(
    method: Method, history: bool, primals: tuple[Inputs], tangents: tuple[Inputs]
) -> tuple[Solution, Solution]:
    if method.solves is None:
        raise TypeError(
            f"{type(method).__name__} does not say which conditions its answer meets, so it has no "
            'derivative; set solves = "kkt" or solves = "water-filling" in the class'
        )
    solution = differentiable_dispatch(method, history, *primals)
    change = jax.tree.map(_no_change, solution)
    given = vars(tangents[0].problem).items()
    changes = {name: x for name, x in given if not isinstance(x, SymbolicZero | None)}
    if method.is_fdma:
        changes.pop("crosstalk", None)
    if not changes:
        return solution, change

    good = (solution.status == Status.CONVERGED) | (solution.status == Status.MAX_STEPS)
    point = (primals[0].problem, changes, solution.power, good)
    power, rates, objective = _by_blocks(implicit.solution_change, method, *point)
    if method.solves == "kkt":
        # A call of its own, so that a gradient of the objective alone solves no linear system.
        objective = _by_blocks(implicit.optimum_change, method, *point)[0]
    is_sum_rate = method.is_linear() and primals[0].problem.weights is None
    return solution, dataclasses.replace(
        change,
        power=power,
        rates=rates,
        sum_rate=objective if is_sum_rate else rates.sum(-1),
        objective=objective,
    )


differentiable_dispatch.defjvp(_solution_and_change, symbolic_zeros=True)


def _no_change(x: Array) -> Any:
    if jnp.issubdtype(x.dtype, jnp.inexact):
        return jnp.zeros_like(x)
    return np.zeros(x.shape, jax.dtypes.float0)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _by_blocks(
    rule: Callable[..., tuple[Array, ...]],
    method: Method,
    problem: Problem,
    changes: Changes,
    power: Float[Array, "batch N K"],
    good: Bool[Array, " batch"],
) -> tuple[Array, ...]:
    """Apply one of the rules in `implicit`. A channel that is not `good` has zero derivatives."""

    # Recomputing a block on the way back keeps it in the cache, and stores nothing.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def apply(rows: tuple[Problem, Changes, Array, Array]) -> tuple[Array, ...]:
        problem, changes, power, good = rows

        def harmless(problem: Problem) -> Block:
            return jax.tree.map(lambda x: jnp.where(good, x, 1), as_block(problem))

        still = vars(jax.tree.map(jnp.zeros_like, problem))
        change = Problem.tree_unflatten(None, (still | changes).values())
        block, block_change = jax.jvp(harmless, (problem,), (change,))
        results = rule(method, block, block_change, to_lanes(power, 2))
        results = lanes.choose(good, results, jax.tree.map(jnp.zeros_like, results))
        return tuple(from_lanes(x, x.ndim - 1) for x in results)

    size = len(power)
    width = plan_layout(method, size, problem.users, problem.tones).width
    blocks = -(-size // width)

    def split(x: Array) -> Array:
        padded = jnp.pad(x, [(0, blocks * width - size)] + [(0, 0)] * (x.ndim - 1))
        return padded.reshape(blocks, width, *x.shape[1:])

    stacked = jax.lax.map(apply, jax.tree.map(split, (problem, changes, power, good)))
    return tuple(x.reshape(blocks * width, *x.shape[2:])[:size] for x in stacked)
