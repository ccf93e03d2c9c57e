"""Run a method over a flat batch of channels, a block of lanes at a time.

Most channels need a few steps and some need hundreds, and a block waits for its slowest lane. So
the steps come in rounds of growing length, and between rounds the unfinished channels of a chunk
are packed into fresh blocks.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxspec.driver import rows
from jaxspec.driver.layout import Layout, plan_layout
from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, as_block, from_lanes, to_lanes
from jaxspec.kernels.method import Count, Done, Method, Outcome, Start, State, rates_of
from jaxspec.model.problem import Problem, is_valid
from jaxspec.model.solution import Solution, Status
from jaxspec.model.validation import NON_NEGATIVE

Index = Int[Array, " lanes"]
Round = tuple[Count, Done, rows.Tables]


class Inputs(NamedTuple):
    """The array arguments of `solve`, with one batch axis."""

    problem: Problem
    start: Float[Array, "batch N K"] | None
    key: PRNGKeyArray | None


class Progress(NamedTuple):
    state: State
    done: Done
    steps: Int[Array, " lanes"]
    valid: Bool[Array, " lanes"]


class Known(NamedTuple):
    """What the methods that ran before found out about a block."""

    earlier: tuple[Outcome, ...]
    valid: Bool[Array, " lanes"] | None


class Ending(NamedTuple):
    """A block after its last step."""

    block: Block
    progress: Progress
    history: dict[str, Array] | None = None


def run_batch(method: Method, history: bool, inputs: Inputs) -> Solution:
    """Solve every channel of `inputs`. Working memory is that of one chunk."""
    size = len(inputs.problem.noise)
    layout = plan_layout(method, size, inputs.problem.users, inputs.problem.tones)

    def run_chunk(first: Count) -> Solution:
        chunk = _Chunk(inputs, first, layout)
        return chunk.run(method, history, lambda ending: _solution(method, ending))

    chunks = lax.map(run_chunk, layout.chunk_size * jnp.arange(layout.chunks, dtype=jnp.int32))
    return jax.tree.map(lambda x: x.reshape(layout.padded_size, *x.shape[3:])[:size], chunks)


class _Chunk:
    """Consecutive channels that are solved together. Indices count from its first channel."""

    def __init__(self, inputs: Inputs, first: Count, layout: Layout) -> None:
        self.inputs, self.first, self.layout = inputs, first, layout
        self.indices = jnp.arange(layout.chunk_size, dtype=jnp.int32).reshape(-1, layout.width)
        self.outcomes: dict[Method, Outcome] = {}
        self.valid: Bool[Array, "blocks lanes"] | None = None  # known once any method has run

    def run(self, method: Method, history: bool, collect: Callable[[Ending], Any]) -> Any:
        """Run `method`, and stack what `collect` makes of each block's ending."""
        cap = method.steps_allowed(self.inputs.problem.users, self.inputs.problem.tones)
        known = Known(tuple(map(self._outcome, method.prerequisites())), self.valid)

        def begin(index: Index, known: Known) -> tuple[Block, Progress]:
            block, given, valid = self._load(index, known.valid)
            power = given.power if method.takes_start else None
            state = method.start(block, Start(power, given.key, known.earlier))
            _require_lanes_last(method, state, len(index))
            return block, Progress(state, ~valid | (cap == 0), jnp.zeros_like(index), valid)

        def run_block(index: Index, known: Known) -> Any:
            block, progress = begin(index, known)
            if history:
                return collect(Ending(block, *_record(method, block, progress, cap)))
            if cap:
                progress = _advance(method, block, progress, jnp.int32(0), jnp.int32(cap))
            return collect(Ending(block, progress))

        if history or method.lockstep or cap <= method.typical_steps or not self.layout.regroups:
            return _map_blocks(run_block, self.indices, known)

        def begin_rows(index: Index, known: Known) -> tuple[Done, rows.Tables]:
            progress = begin(index, known)[1]
            shapes.append(jax.eval_shape(lambda: progress))
            return progress.done, rows.pack(progress)

        shapes: list[Progress] = []
        stacked = _map_blocks(begin_rows, self.indices, known)
        done, tables = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), stacked)
        tables = self._run_rounds(method, done, tables, shapes[0], cap)

        def end(index: Index) -> Any:
            progress = rows.unpack(rows.take(tables, index), shapes[0])
            return collect(Ending(self._load(index, progress.valid)[0], progress))

        return _map_blocks(end, self.indices)

    def _run_rounds(
        self, method: Method, done: Done, tables: rows.Tables, like: Progress, cap: int
    ) -> rows.Tables:
        size, width = self.layout.chunk_size, self.layout.width
        slots = jnp.arange(size, dtype=jnp.int32)

        def run_round(carry: Round) -> Round:
            count, done, tables = carry
            until = jnp.where(count == 0, method.typical_steps, count + count // 2 + 2)
            until = jnp.minimum(until, cap)
            rank = jnp.cumsum(~done, dtype=jnp.int32)
            waiting = jnp.full_like(slots, size)
            waiting = waiting.at[jnp.where(done, size, rank - 1)].set(slots, mode="drop")

            def run_block(number: Count, carry: tuple[Done, rows.Tables]) -> Any:
                done, tables = carry
                index = lax.dynamic_slice_in_dim(waiting, number * width, width)
                progress = rows.unpack(rows.take(tables, index), like)
                progress = progress._replace(done=index == size)  # The last block has spare lanes.
                block = self._load(index, progress.valid)[0]
                progress = _advance(method, block, progress, count, until)
                done = done.at[index].set(progress.done, mode="drop")
                return done, rows.store(tables, index, rows.pack(progress))

            blocks = lax.div(rank[-1] + width - 1, jnp.int32(width))
            done, tables = lax.fori_loop(jnp.int32(0), blocks, run_block, (done, tables))
            return until, done, tables

        start = (jnp.int32(0), done, tables)
        return lax.while_loop(lambda c: (c[0] < cap) & lanes.some(~c[1]), run_round, start)[2]

    def _outcome(self, method: Method) -> Outcome:
        if method not in self.outcomes:  # Two methods may need the same third.

            def collect(ending: Ending) -> tuple[Outcome, Done]:
                block, (state, done, steps, valid), _ = ending
                power = block.clip(method.finish(block, state))
                return Outcome(power, *method.ending(state, done, steps)), valid

            self.outcomes[method], self.valid = self.run(method, False, collect)
        return self.outcomes[method]

    def _load(self, index: Index, valid: Done | None = None) -> tuple[Block, Start, Done]:
        problem, start, key = rows.take(self.inputs, self.first + index)
        block, power = as_block(problem), None if start is None else to_lanes(start, 2)
        if valid is None:
            valid = is_valid(problem) & (self.first + index < len(self.inputs.problem.noise))
            if power is not None:
                valid &= NON_NEGATIVE.accepts(power).all((0, 1))
        # Invalid lanes get harmless numbers, so that no method has to expect NaN.
        block, power = jax.tree.map(lambda x: jnp.where(valid, x, 1), (block, power))
        return block, Start(power, key), valid


def _map_blocks(function: Callable[..., Any], *stacked: Any) -> Any:
    return lax.map(lambda arguments: function(*arguments), stacked)


def _require_lanes_last(method: Method, state: State, width: int) -> None:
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
    return Progress(state, progress.done | done, progress.steps + ~progress.done, progress.valid)


def _advance(
    method: Method, block: Block, progress: Progress, count: Count, until: Count
) -> Progress:
    return lax.while_loop(
        lambda carry: (carry[0] < until) & lanes.some(~carry[1].done),
        lambda carry: (carry[0] + 1, _step(method, block, carry[1], carry[0])),
        (count, progress),
    )[1]


def _record(
    method: Method, block: Block, progress: Progress, cap: int
) -> tuple[Progress, dict[str, Array]]:
    def observe(state: State) -> dict[str, Array]:
        rates = rates_of(method, block, block.clip(method.finish(block, state)))
        values = {"sum_rate": lanes.total(rates), "objective": method.objective(block, rates)}
        return values | method.observe(block, state)

    def step(progress: Progress, count: Count) -> tuple[Progress, dict[str, Array]]:
        progress = _advance(method, block, progress, count, count + 1)
        return progress, observe(progress.state)

    if cap == 0:
        return progress, jax.tree.map(lambda x: x[None], observe(progress.state))
    return lax.scan(step, progress, jnp.arange(cap, dtype=jnp.int32))


def _solution(method: Method, ending: Ending) -> Solution:
    block, (state, done, steps, valid), history = ending
    power = method.finish(block, state)
    if jnp.shape(power) != block.noise.shape:
        raise ValueError(
            f"{type(method).__name__}.finish must return the power, [user, tone, lane] = "
            f"{block.noise.shape}"
        )
    finite = jnp.isfinite(lanes.total(lanes.total(power)))
    power = block.clip(jnp.where(valid & finite, power, 0))
    rates = jnp.where(valid, rates_of(method, block, power), jnp.nan)
    objective = method.objective(block, rates)
    done, steps = method.ending(state, done, steps)
    status = jnp.where(done, Status.CONVERGED, Status.MAX_STEPS)
    status = jnp.where(finite & jnp.isfinite(objective), status, Status.NOT_FINITE)
    status = jnp.where(valid, status, Status.INVALID_INPUT).astype(jnp.int32)

    def publish(x: Array) -> Array:
        floating = jnp.issubdtype(x.dtype, jnp.floating)
        return jnp.moveaxis(jnp.where(valid, x, jnp.nan if floating else jnp.zeros_like(x)), -1, 0)

    return Solution(
        from_lanes(power, 2),
        from_lanes(rates, 1),
        lanes.total(rates),
        objective,
        status,
        jnp.where(valid, steps, 0),
        *(jax.tree.map(publish, (method.info(block, state, power), history))),
    )
