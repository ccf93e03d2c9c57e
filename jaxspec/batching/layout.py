"""How a batch is cut into chunks, and a chunk into blocks of lanes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxspec.machine import on_cpu, usable_memory


class Job(NamedTuple):
    """What to do with each channel of a batch. Equal jobs share their compiled code.

    Attributes:
        kernel: `kernel(static, width, shared, rows, live)` maps a chunk of rows, a whole number
            of blocks of `width`, to as many rows of results. Only the first `live` rows count;
            the others hold anything, and should cost nothing.
        static: whatever the kernel is compiled for.
        row_size: roughly how many numbers one channel's input holds.
        working_size: roughly how many numbers one channel needs at once.
        powers: how many powers one channel has.
        cpu_lanes: whether a CPU gains from taking several channels side by side.
        brief: whether optimising its code would take a CPU longer than it saves.
        in_parts: `in_parts(static, shared, rows, run)` gives what `kernel` does, by calls of
            `run(kernel, static, shared, rows)`. On known values each is a compiled program of its
            own, which other jobs of the same layout reuse.
    """

    kernel: Callable[..., Any]
    static: Any
    row_size: int
    working_size: int
    powers: int = 0
    cpu_lanes: bool = True
    brief: bool = False
    in_parts: Callable[..., Any] | None = None


# A CPU's block stays in the core's cache. The triples are for a few, some and many channels.
CPU_LANES, CPU_BLOCK_ELEMENTS = (1, 32, 32), 2**18
CHUNK_BLOCKS, CHUNK_ELEMENTS = (1, 16, 256), (1, 2**19, 2**21)
# With so few elements a channel, starting a kernel costs as much as running it: take more lanes.
TINY_CHANNEL = 16
# Up to this many of the narrowest blocks are quicker than one wider block.
FEW_BLOCKS = 4
# Fewer lanes fill no vector, and keep a CPU from vectorising across the users or tones.
LEAST_CPU_LANES = 8

# An accelerator reads about this much in the time that it takes to start a kernel, so a narrower
# block would save nothing.
FREE_LANES, FREE_ELEMENTS = 2**10, 2**20
# The bytes that a lane needs, for each number of its working size and for each of its powers. That
# is above the most that XLA plans for, by half or more: see `scripts/benchmark a100`.
BYTES_AN_ELEMENT, BYTES_A_POWER = 64, 512


class Layout(NamedTuple):
    width: int
    blocks: int

    @property
    def chunk_size(self) -> int:
        return self.width * self.blocks


def fixed_layout(job: Job, size: int, workers: int) -> Layout:
    """One of the few layouts that serve every batch size."""
    if not on_cpu():
        # A search is a long chain of small kernels, which costs as much to start at any width. So
        # each device gets a single block, of the next power of two.
        free = _rounded_down(min(FREE_LANES, FREE_ELEMENTS // job.working_size))
        width = max(free, _rounded_up(divide_up(size, workers)))
        return Layout(min(width, _rounded_down(_lanes_in_memory(job))), 1)
    few, some, many = (_tier(job, tier) for tier in range(3))
    if size <= FEW_BLOCKS * few.chunk_size and some.width > few.width:
        return few
    # Where lanes gain nothing, larger chunks only save calls, and are not worth compiling for.
    is_large = size >= workers * max(2 * some.chunk_size, many.width) and many.width > 1
    return many if is_large else some


def fitted_layout(job: Job, size: int) -> Layout:
    """The layout for one size, where the caller's program is compiled for that size anyway."""
    if not on_cpu():
        return Layout(_equal_parts(size, _lanes_in_memory(job)), 1)
    most = _tier(job, 2)
    width = _worthwhile(min(most.width, _rounded_up(size)))
    return Layout(width, _equal_parts(divide_up(size, width), most.blocks))


def call_kernel(kernel: Callable[..., Any], *arguments: Any) -> Any:
    """Its products keep every digit, those in a user's own method too.

    A CPU's default does. With "highest", JAX 0.12.2 takes a path there that is nine times slower.
    """
    with jax.default_matmul_precision("default" if on_cpu() else "highest"):
        return kernel(*arguments)


def divide_up(top: int, bottom: int) -> int:
    return -(-top // bottom)


def _lanes_in_memory(job: Job) -> int:
    lane = BYTES_AN_ELEMENT * max(job.working_size, job.row_size) + BYTES_A_POWER * job.powers
    return max(1, int(min(usable_memory() / lane, 2**30)))  # Lanes are counted in 32 bits.


def _tier(job: Job, tier: int) -> Layout:
    lanes = CPU_LANES[tier] * (2 if tier == 2 and job.working_size <= TINY_CHANNEL else 1)
    rows = min(CPU_LANES[tier] * CHUNK_BLOCKS[tier], CHUNK_ELEMENTS[tier] // job.row_size)
    # Large channels get half the lanes of the next tier, so that a small batch reaches every core.
    fits = min(lanes, rows, CPU_BLOCK_ELEMENTS // job.working_size >> (2 - tier))
    width = _worthwhile(_rounded_down(fits)) if job.cpu_lanes else 1
    return Layout(width, max(1, rows // width))


def _worthwhile(width: int) -> int:
    return 1 if width < LEAST_CPU_LANES else width


def _equal_parts(whole: int, most: int) -> int:
    """The size of the fewest equal parts that are no larger than `most`."""
    return divide_up(whole, divide_up(whole, most))


def _rounded_up(count: int) -> int:
    return 1 << (count - 1).bit_length()


def _rounded_down(count: int) -> int:
    return 1 << (max(1, count).bit_length() - 1)
