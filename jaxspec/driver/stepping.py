"""Take one block of lanes through a method: its steps, and the answer that they end in."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxspec.driver.precision import as_floats, in_halves
from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, from_lanes
from jaxspec.kernels.method import Count, Done, Method, State, TestedOnce, rates_of, value_of
from jaxspec.kernels.targets import in_whole_bits, target_status
from jaxspec.model.solution import Solution, Status


class Progress(NamedTuple):
    state: State
    done: Done
    steps: Int[Array, " lanes"]


class Ending(NamedTuple):
    """A block after its last step.

    Attributes:
        block: as the method saw it.
        posed: as the user posed it. What is infeasible on one assignment need not be on another.
    """

    block: Block
    posed: Block
    valid: Bool[Array, " lanes"]
    progress: Progress
    history: dict[str, Array] | None = None


def require_lanes_last(method: Method, state: State, width: int) -> None:
    for path, leaf in jax.tree.leaves_with_path(state):
        if jnp.shape(leaf)[-1:] != (width,):
            raise ValueError(
                f"{type(method).__name__}.start returned state{jax.tree_util.keystr(path)} of "
                f"shape {jnp.shape(leaf)}; every array needs the {width} lanes as its last axis"
            )


def _step(method: Method, block: Block, progress: Progress, count: Count) -> Progress:
    state, done = method.step(block, progress.state, count)
    if jnp.shape(done) != progress.done.shape:
        raise ValueError(
            f"{type(method).__name__}.step returned done of shape {jnp.shape(done)}; it must be "
            f"one flag for each lane, {progress.done.shape}"
        )
    if not method.lockstep:
        state = lanes.choose(progress.done, progress.state, state)
    return Progress(state, progress.done | done, progress.steps + ~progress.done)


def advance(
    method: Method, block: Block, progress: Progress, count: Count, until: Count
) -> Progress:
    return lanes.while_loop(
        lambda carry: (carry[0] < until) & lanes.some(~carry[1].done),
        lambda carry: (carry[0] + 1, _step(method, block, carry[1], carry[0])),
        (count, progress),
        method.steps_at_once,
    )[1]


def record(
    method: Method, block: Block, progress: Progress, cap: int
) -> tuple[Progress, dict[str, Array]]:
    def observe(state: State) -> dict[str, Array]:
        power = block.clip(method.finish(block, state))
        rates = rates_of(method, block, power)
        objective = value_of(method, block, rates, lanes.total(power, 1))
        values = {"sum_rate": lanes.total(rates), "objective": objective}
        return values | method.observe(block, state)

    def step(progress: Progress, count: Count) -> tuple[Progress, dict[str, Array]]:
        progress = lax.cond(
            lanes.some(~progress.done),
            lambda: _step(method, block, progress, count),
            lambda: progress,
        )
        return progress, observe(progress.state)

    if cap == 0:
        return progress, jax.tree.map(lambda x: x[None], observe(progress.state))
    return lax.scan(step, progress, jnp.arange(cap, dtype=jnp.int32))


class Result(NamedTuple):
    """What a stage gives for some rows. A search's solution has no rates, objective or status."""

    solution: Solution
    converged: Bool[Array, " rows"]
    finite: Bool[Array, " rows"]  # Where it is not, the solution's power has been set to zero.
    valid: Bool[Array, " rows"]


def result(method: Method, ending: Ending, *, is_search: bool, whole_bits: bool) -> Result:
    block, posed, valid, (state, done, steps), history = ending
    power = method.finish(block, state)
    if jnp.shape(power) != block.noise.shape:
        raise ValueError(
            f"{type(method).__name__}.finish must return the power, [user, tone, lane] = "
            f"{block.noise.shape}"
        )
    if isinstance(method, TestedOnce):
        done = method.has_converged(block, state)
    seen, is_rounded = block, block.noise.dtype != posed.noise.dtype
    if is_rounded:
        block, power, history = as_floats((block, power, history), posed.noise.dtype)
    finite = jnp.isfinite(lanes.total(lanes.total(power)))
    power = lanes.stored(block.clip(jnp.where(valid & finite, power, 0)))
    done, steps = method.ending(state, done, steps)

    def publish(x: Array) -> Array:
        floating = jnp.issubdtype(x.dtype, jnp.floating)
        return jnp.moveaxis(jnp.where(valid, x, jnp.nan if floating else jnp.zeros_like(x)), -1, 0)

    scores: dict[str, Any] = dict.fromkeys(("rates", "sum_rate", "objective", "status"))
    if not is_search:
        rates = lanes.stored(jnp.where(valid, rates_of(method, block, power), jnp.nan))
        objective = jnp.where(valid, value_of(method, block, rates, lanes.total(power, 1)), jnp.nan)
        status = jnp.where(done, Status.CONVERGED, Status.MAX_STEPS)
        status = target_status(block, rates, status, in_whole_bits(posed) if whole_bits else posed)
        status = jnp.where(finite & jnp.isfinite(objective), status, Status.NOT_FINITE)
        scores = {
            "rates": from_lanes(rates, 1),
            "sum_rate": lanes.total(rates),
            "objective": objective,
            "status": jnp.where(valid, status, Status.INVALID_INPUT).astype(jnp.int32),
        }
    info = method.info(seen, state, power)
    if is_rounded:  # The derivative needs every digit.
        info = jax.tree.map(in_halves, info)
    solution = Solution(
        power=from_lanes(power, 2),
        steps=jnp.where(valid, steps, 0),
        info=jax.tree.map(publish, info),
        history=jax.tree.map(publish, history),
        **scores,
    )
    return Result(solution, converged=done, finite=finite, valid=valid)
