"""Take one block of lanes through a method: its steps, and the answer that they end in."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxspec.batching.precision import as_floats, in_halves
from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, Power, from_lanes
from jaxspec.kernels.constraints import shortfall_of, tolerance
from jaxspec.kernels.folding import PRODUCT
from jaxspec.kernels.method import Count, Done, Method, State, TestedOnce, rates_of, value_of
from jaxspec.kernels.targets import in_whole_bits, target_status, targets_of
from jaxspec.model.solution import Solution, Status

# A gradient keeps the state at each of up to this many steps. Beyond that it keeps checkpoints.
LEAST_SEGMENT = 128
ALWAYS_RECORDED = ("sum_rate", "objective")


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


def unroll(
    method: Method, block: Block, progress: Progress, cap: int, records: bool
) -> tuple[Progress, dict[str, Array] | None]:
    """`advance` in a loop of fixed length, which has a gradient, and can record a history.

    The gradient takes each segment of steps again from its checkpoint. So its memory grows as the
    square root of `cap`.
    """
    segments = math.ceil(cap / max(LEAST_SEGMENT, math.isqrt(cap)))
    length = math.ceil(cap / max(segments, 1))

    def observe(state: State) -> dict[str, Array] | None:
        if not records:
            return None
        found = scores(method, block, block.clip(method.finish(block, state)))
        return {name: found[name] for name in ALWAYS_RECORDED} | method.observe(block, state)

    # A `cond` doubles the time of a short step. But without it, `scan` in an older JAX drops the
    # rules of `custom_jvp`, and second derivatives go wrong. FP on one tone needs none of those.
    is_safe = jax.__version_info__ >= (0, 12, 2) or (
        isinstance(method, TestedOnce) and block.tones == 1
    )
    is_always_due = is_safe and method.lockstep and segments * length == cap

    def if_due(go_on: Callable[[], Progress], progress: Progress, count: Count) -> Progress:
        if is_always_due:
            return go_on()
        return lax.cond((count < cap) & lanes.some(~progress.done), go_on, lambda: progress)

    keeps_products = jax.checkpoint_policies.save_only_these_names(PRODUCT)

    @functools.partial(jax.checkpoint, prevent_cse=False, policy=keeps_products)
    def step(progress: Progress, count: Count) -> tuple[Progress, Any]:
        progress = if_due(lambda: _step(method, block, progress, count), progress, count)
        return progress, observe(progress.state)

    def segment(progress: Progress, counts: Int[Array, " length"]) -> tuple[Progress, Any]:
        if records:
            return lax.scan(step, progress, counts)
        return if_due(lambda: lax.scan(step, progress, counts)[0], progress, counts[0]), None

    if cap == 0:
        return progress, jax.tree.map(lambda x: x[None], observe(progress.state))
    counts = jnp.arange(segments * length, dtype=jnp.int32)
    if segments == 1:
        return lax.scan(step, progress, counts)
    progress, history = lax.scan(
        jax.checkpoint(segment, prevent_cse=False), progress, counts.reshape(segments, length)
    )
    return progress, jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:cap], history)


def scores(method: Method, block: Block, power: Power) -> dict[str, Array]:
    """The fields of a `Solution` that follow from its power, as rows."""
    rates = lanes.stored(rates_of(method, block, power))
    return {
        "rates": from_lanes(rates, 1),
        "sum_rate": lanes.total(rates),
        "objective": value_of(method, block, rates, lanes.total(power, 1)),
        "shortfall": from_lanes(shortfall_of(rates, targets_of(block), tolerance(rates.dtype)), 1),
    }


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
    power = lanes.stored(jnp.where(valid & finite, block.clip(jnp.where(finite, power, 0)), 0))
    done, steps = method.ending(state, done, steps)

    def publish(x: Array) -> Array:
        floating = jnp.issubdtype(x.dtype, jnp.floating)
        return jnp.moveaxis(jnp.where(valid, x, jnp.nan if floating else jnp.zeros_like(x)), -1, 0)

    fields: dict[str, Any] = dict.fromkeys(("rates", "sum_rate", "objective", "status"))
    if not is_search:
        fields = {name: publish(x.T) for name, x in scores(method, block, power).items()}
        status, rates = jnp.where(done, Status.CONVERGED, Status.MAX_STEPS), fields["rates"].T
        status = target_status(block, rates, status, in_whole_bits(posed) if whole_bits else posed)
        status = jnp.where(finite & jnp.isfinite(fields["objective"]), status, Status.NOT_FINITE)
        fields["status"] = jnp.where(valid, status, Status.INVALID_INPUT).astype(jnp.int32)
    info = method.info(seen, state, power)
    if is_rounded:  # The derivative needs every digit.
        info = jax.tree.map(in_halves, info)
    solution = Solution(
        power=from_lanes(power, 2),
        steps=jnp.where(valid, steps, 0),
        info=jax.tree.map(publish, info),
        history=jax.tree.map(publish, history),
        **fields,
    )
    return Result(solution, converged=done, finite=finite, valid=valid)
