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

from jaxspec import lanes
from jaxspec.block import Block, as_block, from_lanes, to_lanes
from jaxspec.driver.layout import Layout, plan_layout
from jaxspec.method import Count, Done, Method, Outcome, Start, State
from jaxspec.problem import Problem, is_valid
from jaxspec.solution import Solution, Status

FIRST_ROUND = 6

Index = Int[Array, " lanes"]


class Inputs(NamedTuple):
    """The array arguments of `solve`, with one batch axis."""

    problem: Problem
    start: Float[Array, "batch N K"] | None
    key: PRNGKeyArray | None


class Progress(NamedTuple):
    state: State
    done: Done
    steps: Int[Array, " lanes"]


class Ending(NamedTuple):
    """A block after its last step."""

    block: Block
    valid: Bool[Array, " lanes"]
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
        self.valid = lax.map(self._validate, self.indices).reshape(-1)
        self.outcomes: dict[Method, Outcome] = {}

    def run(self, method: Method, history: bool, collect: Callable[[Ending], Any]) -> Any:
        """Run `method`, and stack what `collect` makes of each block's ending."""
        cap = method.steps_allowed(self.inputs.problem.tones)
        earlier = tuple(self._outcome(before) for before in method.prerequisites())

        def begin(index: Index, earlier: tuple[Outcome, ...]) -> Ending:
            block, given = self._load(index)
            if not method.takes_start:
                given = given._replace(power=None)
            state = method.start(block, given._replace(earlier=earlier))
            _require_lanes_last(method, state, len(index))
            valid = self.valid[index]
            return Ending(block, valid, Progress(state, ~valid | (cap == 0), jnp.zeros_like(index)))

        def run_block(arguments: tuple[Index, tuple[Outcome, ...]]) -> Any:
            block, valid, progress, _ = begin(*arguments)
            if history:
                return collect(Ending(block, valid, *_record(method, block, progress, cap)))
            if cap:
                progress = _advance(method, block, progress, jnp.int32(0), jnp.int32(cap))
            return collect(Ending(block, valid, progress))

        if history or method.lockstep or cap <= FIRST_ROUND or not self.layout.regroups:
            return lax.map(run_block, (self.indices, earlier))

        rows = lax.map(lambda args: _to_rows(begin(*args).progress), (self.indices, earlier))
        rows = jax.tree.map(lambda x: x.reshape(self.layout.chunk_size, *x.shape[2:]), rows)
        rows = self._run_rounds(method, rows, cap)

        def end(index: Index) -> Any:
            progress = _from_rows(_take(rows, index))
            return collect(Ending(self._load(index)[0], self.valid[index], progress))

        return lax.map(end, self.indices)

    def _run_rounds(self, method: Method, rows: Progress, cap: int) -> Progress:
        size, width = self.layout.chunk_size, self.layout.width

        def run_round(carry: tuple[Count, Progress]) -> tuple[Count, Progress]:
            count, rows = carry
            until = jnp.minimum(count + jnp.maximum(count // 2, FIRST_ROUND), cap)
            waiting = jnp.nonzero(~rows.done, size=size, fill_value=size)[0].astype(jnp.int32)

            def run_block(number: Count, rows: Progress) -> Progress:
                target = lax.dynamic_slice_in_dim(waiting, number * width, width)
                index = jnp.minimum(target, size - 1)
                before = _from_rows(_take(rows, index))
                before = before._replace(done=before.done | (target == size))
                after = _advance(method, self._load(index)[0], before, count, until)
                return jax.tree.map(
                    lambda stored, old, new: (
                        stored if new is old else stored.at[target].set(_to_rows(new), mode="drop")
                    ),
                    rows,
                    before,
                    after,
                )

            blocks = (jnp.sum(~rows.done, dtype=jnp.int32) + width - 1) // width
            return until, lax.fori_loop(jnp.int32(0), blocks, run_block, rows)

        def unfinished(carry: tuple[Count, Progress]) -> Bool[Array, ""]:
            return (carry[0] < cap) & ~carry[1].done.all()

        return lax.while_loop(unfinished, run_round, (jnp.int32(0), rows))[1]

    def _outcome(self, method: Method) -> Outcome:
        if method not in self.outcomes:  # Two methods may need the same third.

            def collect(ending: Ending) -> Outcome:
                block, (state, done, steps) = ending.block, ending.progress
                power = block.clip(method.finish(block, state))
                return Outcome(power, method.converged(block, state, done), steps)

            self.outcomes[method] = self.run(method, False, collect)
        return self.outcomes[method]

    def _validate(self, index: Index) -> Bool[Array, " lanes"]:
        problem, start, _ = _take(self.inputs, self.first + index)
        valid = is_valid(problem) & (self.first + index < len(self.inputs.problem.noise))
        if start is not None:
            valid &= (jnp.isfinite(start) & (start >= 0)).all((-2, -1))
        return valid

    def _load(self, index: Index) -> tuple[Block, Start]:
        problem, start, key = _take(self.inputs, self.first + index)
        arrays = as_block(problem), None if start is None else to_lanes(start, 2)
        # Invalid lanes get harmless numbers, so that no method has to expect NaN.
        block, power = jax.tree.map(lambda x: jnp.where(self.valid[index], x, 1), arrays)
        return block, Start(power, key)


def _take(rows: Any, index: Index) -> Any:
    return jax.tree.map(lambda x: x.at[index].get(mode="clip", wrap_negative_indices=False), rows)


def _to_rows(tree: Any) -> Any:
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), tree)


def _from_rows(tree: Any) -> Any:
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), tree)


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
    return Progress(state, progress.done | done, progress.steps + ~progress.done)


def _advance(
    method: Method, block: Block, progress: Progress, count: Count, until: Count
) -> Progress:
    return lax.while_loop(
        lambda carry: (carry[0] < until) & ~carry[1].done.all(),
        lambda carry: (carry[0] + 1, _step(method, block, carry[1], carry[0])),
        (count, progress),
    )[1]


def _record(
    method: Method, block: Block, progress: Progress, cap: int
) -> tuple[Progress, dict[str, Array]]:
    def observe(state: State) -> dict[str, Array]:
        rates = block.rates(block.clip(method.finish(block, state)))
        values = {"sum_rate": lanes.total(rates), "objective": method.objective(block, rates)}
        return values | method.observe(block, state)

    def step(progress: Progress, count: Count) -> tuple[Progress, dict[str, Array]]:
        progress = _advance(method, block, progress, count, count + 1)
        return progress, observe(progress.state)

    if cap == 0:
        return progress, jax.tree.map(lambda x: x[None], observe(progress.state))
    return lax.scan(step, progress, jnp.arange(cap, dtype=jnp.int32))


def _solution(method: Method, ending: Ending) -> Solution:
    block, valid, (state, done, steps), history = ending
    power = method.finish(block, state)
    if jnp.shape(power) != block.noise.shape:
        raise ValueError(
            f"{type(method).__name__}.finish must return the power, [user, tone, lane] = "
            f"{block.noise.shape}"
        )
    finite = jnp.isfinite(lanes.total(lanes.total(power)))
    power = block.clip(jnp.where(valid & finite, power, 0))
    rates = jnp.where(valid, block.rates(power), jnp.nan)
    objective = method.objective(block, rates)
    status = jnp.where(method.converged(block, state, done), Status.CONVERGED, Status.MAX_STEPS)
    status = jnp.where(finite & jnp.isfinite(objective), status, Status.NOT_FINITE)
    status = jnp.where(valid, status, Status.INVALID_INPUT).astype(jnp.int32)

    def blank(x: Array) -> Array:
        floating = jnp.issubdtype(x.dtype, jnp.floating)
        return jnp.where(valid, x, jnp.nan if floating else jnp.zeros_like(x))

    return Solution(
        from_lanes(power, 2),
        from_lanes(rates, 1),
        lanes.total(rates),
        objective,
        status,
        jnp.where(valid, steps, 0),
        *_to_rows(jax.tree.map(blank, (method.info(block, state), history))),
    )
