"""Run a plan over one chunk of channels, a block of lanes at a time.

Most channels need a few steps and some need hundreds, and a block waits for its slowest lane. So
the steps come in rounds of growing length, and between rounds the unfinished channels are packed
into fresh blocks.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxspec.batching import rows
from jaxspec.driver import stepping
from jaxspec.driver.plan import Numbers, Slot, Stage
from jaxspec.driver.stepping import Ending, Progress
from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, as_block, relaxed, to_lanes
from jaxspec.kernels.method import Count, Done, Outcome, Start
from jaxspec.model.problem import Problem, is_valid
from jaxspec.model.solution import Solution
from jaxspec.model.validation import NON_NEGATIVE

# Regrouping is compiled for each method of a plan. In a long plan that costs seconds, and the steps
# that it would save are a small part of the whole.
MOST_REGROUPED_STAGES = 4


class Inputs(NamedTuple):
    """The array arguments of `solve`, with one batch shape."""

    problem: Problem
    start: Float[Array, "*batch N K"] | None
    key_data: UInt32[Array, "*batch words"] | None


class Program(NamedTuple):
    """All that the code of `solve` depends on, besides shapes."""

    stages: tuple[Stage, ...]
    history: bool
    key_impl: Any


class Channels(NamedTuple):
    """The rows that one method works on."""

    inputs: Inputs
    earlier: tuple[Outcome, ...]
    valid: Bool[Array, " rows"] | None  # known once any method has run


def solve_chunk(
    program: Program, width: int, numbers: Numbers, inputs: Inputs, live: Count
) -> Solution:
    """The kernel of `solve`: see `Job`."""
    runs = [_Run(program, stage, numbers) for stage in program.stages]

    def regroups(run: _Run) -> bool:
        worthwhile = 1 < width < len(inputs.problem.noise) and len(runs) <= MOST_REGROUPED_STAGES
        return worthwhile and not run.method.lockstep and not isinstance(run.cap, int)

    def all_stages(inputs: Inputs, is_live: Done) -> Solution:
        block, valid = load(Channels(inputs, (), None), is_live)
        return _in_turn(runs, inputs, lambda run, channels: run.whole(channels, block, valid))

    def one_stage(run: _Run, channels: Channels) -> Any:
        if regroups(run):
            return _in_rounds(run, channels, width, live)
        return rows.map_blocks(
            lambda c, is_live: run.whole(c, *load(c, is_live)), channels, width, live
        )

    if any(map(regroups, runs)):
        return _in_turn(runs, inputs, one_stage)
    return rows.map_blocks(all_stages, inputs, width, live)


def _in_turn(
    runs: list["_Run"], inputs: Inputs, apply: Callable[["_Run", Channels], Any]
) -> Solution:
    outcomes: list[Outcome] = []
    valid = None
    for run in runs:
        results = apply(run, Channels(inputs, tuple(outcomes[i] for i in run.earlier), valid))
        if not run.last:
            outcomes.append(results[0])
            valid = results[1]
    return results


def load(channels: Channels, is_live: Done) -> tuple[Block, Done]:
    (problem, start, _), _, valid = channels
    if valid is None:
        valid = is_valid(problem)
        if start is not None:
            valid &= NON_NEGATIVE.accepts(start).all((1, 2))
    valid = lanes.stored(valid & is_live)
    # Transposing in the order of memory first is twice as quick as any other order.
    problem = jax.tree.map(lambda x: jnp.moveaxis(_lanes_last(x), -1, 0), problem)
    # Invalid lanes get harmless numbers, so that no method has to expect NaN.
    block = jax.tree.map(lambda x: lanes.stored(jnp.where(valid, x, 1)), as_block(problem))
    return block, valid


class _Run:
    """What one method does with a block of rows."""

    def __init__(self, program: Program, stage: Stage, numbers: Numbers) -> None:
        self.method, self.earlier = stage.method(numbers), stage.earlier
        self.cap: Any = stage.cap.read(numbers) if isinstance(stage.cap, Slot) else stage.cap
        self.key_impl, self.last = program.key_impl, stage is program.stages[-1]
        self.history, self.constrained = self.last and program.history, stage.constrained

    def view(self, block: Block) -> Block:
        return block if self.constrained else relaxed(block)

    def begin(self, channels: Channels, block: Block, valid: Done) -> Progress:
        (_, start, key_data), earlier, _ = channels
        power = key = None
        if start is not None and self.method.takes_start:
            power = lanes.stored(jnp.where(valid, to_lanes(start, 2), 1))
        if key_data is not None:
            key = jax.random.wrap_key_data(key_data, impl=self.key_impl)
        earlier = jax.tree.map(_lanes_last, earlier)
        state = self.method.start(block, Start(power, key, earlier))
        stepping.require_lanes_last(self.method, state, len(valid))
        return Progress(state, ~valid | (self.cap == 0), jnp.zeros(len(valid), jnp.int32))

    def end(self, ending: Ending) -> Any:
        if self.last:
            return stepping.solution(self.method, ending)
        outcome = stepping.outcome(self.method, ending)
        return jax.tree.map(lambda x: jnp.moveaxis(lanes.stored(x), -1, 0), outcome), ending.valid

    def whole(self, channels: Channels, block: Block, valid: Done) -> Any:
        block = self.view(block)
        progress, history = self.begin(channels, block, valid), None
        if self.history:
            progress, history = stepping.record(self.method, block, progress, self.cap)
        elif not isinstance(self.cap, int):
            progress = stepping.advance(self.method, block, progress, jnp.int32(0), self.cap)
        return self.end(Ending(block, valid, progress, history))


def _lanes_last(x: Array) -> Array:
    return lanes.stored(jnp.moveaxis(x, 0, -1))


class _Round(NamedTuple):
    steps: Count  # how many every unfinished channel has taken
    waiting: Bool[Array, " rows"]
    paused: rows.Tables
    results: Any


def _in_rounds(run: _Run, channels: Channels, width: int, live: Count) -> Any:
    """Each visit to a channel writes its result, so that most channels are loaded only once."""
    size, method, cap = len(channels.inputs.problem.noise), run.method, run.cap
    slots = jnp.arange(size, dtype=jnp.int32)
    # Under `jit` each part is traced once, for its shapes and for the loop.
    begin, end = jax.jit(run.begin), jax.jit(run.end)

    @jax.jit
    def load_rows(channels: Channels, is_live: Done) -> tuple[Block, Done]:
        block, valid = load(channels, is_live)
        return run.view(block), valid

    some = jax.eval_shape(rows.take, channels, slots[:width])
    loaded = load_rows.eval_shape(some, jax.ShapeDtypeStruct((width,), bool))
    like = begin.eval_shape(some, *loaded)

    def visit(index: Int[Array, " lanes"], until: Count, now: _Round) -> _Round:
        own, is_live = rows.take(channels, index), index < size
        block, valid = load_rows(own, is_live)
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
            rows.store(now.results, index, end(Ending(block, valid, progress))),
        )

    def run_round(now: _Round) -> _Round:
        rank = jnp.cumsum(now.waiting, dtype=jnp.int32)
        queue = rows.store(
            jnp.full_like(slots, size), jnp.where(now.waiting, rank - 1, size), slots
        )
        blocks = rows.count_blocks(rank[-1], width)
        more = jnp.where(now.steps == 0, max(1, method.typical_steps), now.steps // 2 + 2)
        # A single block has nothing to regroup with.
        until = jnp.where((blocks == 1) | (more >= cap - now.steps), cap, now.steps + more)

        def visit_block(number: Count, now: _Round) -> _Round:
            index = lax.dynamic_slice_in_dim(queue, number * width, width)
            return visit(rows.as_outer_loop(index), until, now)

        now = lax.fori_loop(jnp.int32(0), blocks, visit_block, now)
        return now._replace(steps=until, waiting=now.waiting & (until < cap))

    blanks = rows.blank(
        (jax.eval_shape(rows.pack, like), end.eval_shape(Ending(loaded[0], loaded[1], like))), size
    )
    first = _Round(jnp.int32(0), slots < live, *blanks)
    return lax.while_loop(lambda now: lanes.some(now.waiting), run_round, first).results
