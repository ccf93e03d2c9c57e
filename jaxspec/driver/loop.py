"""Run one stage over one chunk of channels, a block of lanes at a time.

Most channels need a few steps and some need hundreds, and a block waits for its slowest lane. So
the steps come in rounds of growing length, and between rounds the unfinished channels are packed
into fresh blocks.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxspec.batching import rows
from jaxspec.batching.precision import as_floats, in_float64
from jaxspec.driver import stepping
from jaxspec.driver.plan import Numbers, Outline, Slot
from jaxspec.driver.stepping import Ending, Progress, Result
from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, as_block, on_assignment, to_lanes
from jaxspec.kernels.method import Count, Done, Outcome, Start
from jaxspec.machine import on_cpu
from jaxspec.model.problem import Problem, is_valid
from jaxspec.model.validation import NON_NEGATIVE


class Inputs(NamedTuple):
    """The array arguments of `solve`, with one batch shape."""

    problem: Problem
    start: Float[Array, "*batch N K"] | None
    key_data: UInt32[Array, "*batch words"] | None


class Seed(NamedTuple):
    """An `Outcome` as rows."""

    power: Float[Array, "rows N K"]
    converged: Bool[Array, " rows"]
    steps: Int[Array, " rows"]
    finite: Bool[Array, " rows"]


class Channels(NamedTuple):
    """The rows that one stage works on."""

    inputs: Inputs
    valid: Bool[Array | np.ndarray, " rows"]  # as far as the stages before it could tell
    seeds: tuple[Seed, ...] = ()


def run_stage(
    outline: Outline, width: int, numbers: Numbers, channels: Channels, live: Count
) -> Result:
    """The kernel of one stage: see `Job`."""
    width = 1 if outline.alone and on_cpu() else width
    method = outline.settings
    can_pause = not (method.lockstep or method.needs_float64 or isinstance(outline.cap, int))
    if can_pause and 1 < width < len(channels.valid):
        return _in_rounds(Run(outline, numbers), channels, width, live)

    def on_block(own: Channels, is_live: Done) -> Result:
        return run_block(outline, numbers, own, *load(own, is_live, outline.validates))

    return rows.map_blocks(on_block, channels, width, live)


def run_block(outline: Outline, numbers: Numbers, *loaded: Any) -> Result:
    """All of a stage's steps on one block, from what `load` gives."""

    def run(numbers: Numbers, channels: Channels, posed: Block, valid: Done) -> Result:
        return Run(outline, numbers).whole(channels, posed, valid)

    needs_float64 = outline.settings.needs_float64
    return in_float64(run, numbers, *loaded) if needs_float64 else run(numbers, *loaded)


def load(channels: Channels, is_live: Done, validates: bool) -> tuple[Block, Done]:
    (problem, start, _), valid = channels.inputs, is_live & channels.valid
    if validates:
        valid &= is_valid(problem)
        if start is not None:
            valid &= NON_NEGATIVE.accepts(start).all((1, 2))
    valid = lanes.stored(valid)
    return harmless(valid, laid_out(problem)), valid


def laid_out(problem: Problem) -> Block:
    """`as_block`. Transposing in the order of memory first is twice as quick as any other order."""
    return as_block(jax.tree.map(lambda x: jnp.moveaxis(_lanes_last(x), -1, 0), problem))


def harmless(valid: Done, tree: Any) -> Any:
    """Invalid lanes get ones, so that no method has to expect NaN."""
    return jax.tree.map(lambda x: lanes.stored(jnp.where(valid, x, 1)), tree)


class Run:
    """What one stage does with a block of rows."""

    def __init__(self, outline: Outline, numbers: Numbers) -> None:
        self.outline = outline
        self.method = outline.method(self.widened(numbers))
        self.cap: Any = outline.cap.read(numbers) if isinstance(outline.cap, Slot) else outline.cap

    def widened(self, tree: Any) -> Any:
        return as_floats(tree, np.float64) if self.outline.settings.needs_float64 else tree

    def view(self, channels: Channels, posed: Block) -> Block:
        """The block that the method sees."""
        if not self.outline.keeps_assignment:
            return self.widened(posed)
        return on_assignment(posed, lanes.stored(to_lanes(channels.seeds[0].power, 2) > 0))

    def begin(self, channels: Channels, block: Block, valid: Done) -> Progress:
        _, start, key_data = channels.inputs
        power = None if start is None else harmless(valid, to_lanes(start, 2))
        key = None
        if key_data is not None:
            key = jax.random.wrap_key_data(key_data, impl=self.outline.key_impl)
        earlier = tuple(_outcome(seed, valid) for seed in channels.seeds)
        given = Start(power, key, earlier)
        state = self.method.start(block, self.widened(given))
        stepping.require_lanes_last(self.method, state, len(valid))
        return Progress(state, ~valid | (self.cap == 0), jnp.zeros(len(valid), jnp.int32))

    def end(self, ending: Ending) -> Result:
        kind = {"is_search": self.outline.is_search, "whole_bits": self.outline.whole_bits}
        return stepping.result(self.method, ending, **kind)

    def whole(self, channels: Channels, posed: Block, valid: Done) -> Result:
        block = self.view(channels, posed)
        progress, history = self.begin(channels, block, valid), None
        if self.outline.history:
            progress, history = stepping.unroll(self.method, block, progress, self.cap, True)
        elif not isinstance(self.cap, int):
            progress = stepping.advance(self.method, block, progress, jnp.int32(0), self.cap)
        return self.end(Ending(block, posed, valid, progress, history))


def _outcome(seed: Seed, valid: Done) -> Outcome:
    power = jnp.where(seed.finite, to_lanes(seed.power, 2), jnp.nan)
    return Outcome(harmless(valid, power), seed.converged, seed.steps)


def _lanes_last(x: Array) -> Array:
    return lanes.stored(jnp.moveaxis(x, 0, -1))


class _Round(NamedTuple):
    steps: Count  # how many every unfinished channel has taken
    waiting: Bool[Array, " rows"]
    paused: rows.Tables
    results: Result


def _in_rounds(run: Run, channels: Channels, width: int, live: Count) -> Result:
    """Each visit to a channel writes its result, so that most channels are loaded only once."""
    size, method, cap = len(channels.inputs.problem.noise), run.method, run.cap
    slots = jnp.arange(size, dtype=jnp.int32)
    # Under `jit` each part is traced once, for its shapes and for the loop.
    begin, end = jax.jit(run.begin), jax.jit(run.end)

    @jax.jit
    def load_rows(own: Channels, is_live: Done) -> tuple[Block, Block, Done]:
        posed, valid = load(own, is_live, run.outline.validates)
        return run.view(own, posed), posed, valid

    some = jax.eval_shape(rows.take, channels, slots[:width])
    loaded = load_rows.eval_shape(some, jax.ShapeDtypeStruct((width,), bool))
    like = begin.eval_shape(some, loaded[0], loaded[2])

    def visit(index: Int[Array, " lanes"], until: Count, now: _Round) -> _Round:
        own, is_live = rows.take(channels, index), index < size
        block, posed, valid = load_rows(own, is_live)
        progress = lax.cond(
            now.steps == 0,
            lambda: begin(own, block, valid),
            lambda: rows.unpack(rows.take(now.paused, index), like)._replace(done=~is_live),
        )
        progress = stepping.advance(method, block, progress, now.steps, until)
        unfinished = jnp.where(progress.done, size, index)
        return _Round(
            now.steps,
            rows.store(now.waiting, index, ~progress.done),
            rows.store(now.paused, unfinished, rows.pack(progress)),
            rows.store(now.results, index, end(Ending(block, posed, valid, progress))),
        )

    def run_round(now: _Round) -> _Round:
        more = jnp.where(now.steps == 0, max(1, method.typical_steps), now.steps // 2 + 2)
        # A single block has nothing to regroup with.
        is_last = (now.waiting.sum() <= width) | (more >= cap - now.steps)
        until = jnp.where(is_last, cap, now.steps + more)
        now = rows.visit_blocks(
            lambda index, now: visit(index, until, now), now.waiting, width, now
        )
        return now._replace(steps=until, waiting=now.waiting & (until < cap))

    blanks = rows.blank(
        (
            jax.eval_shape(rows.pack, like),
            end.eval_shape(Ending(loaded[0], loaded[1], loaded[2], like)),
        ),
        size,
    )
    first = _Round(jnp.int32(0), slots < live, *blanks)
    return lax.while_loop(lambda now: lanes.some(now.waiting), run_round, first).results
