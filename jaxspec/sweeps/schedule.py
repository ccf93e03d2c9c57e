"""Cut each point's trials into chunks, and deal them out to the processes."""

import bisect

import jax

from jaxspec.model.problem import Problem

# Crosstalk entries in a chunk: 16 MB in float64 on a CPU. An accelerator wants more at once.
_CPU_ELEMENTS, _ACCELERATOR_ELEMENTS = 2**21, 2**25
_LONGEST_CHUNK = 2**18
_MANY_ROUNDS = 16


def default_chunk_size(trials: int, problem: Problem) -> int:
    """Chunks that fit in memory. In a short sweep, every device gets the same number of them."""
    elements = _CPU_ELEMENTS if jax.default_backend() == "cpu" else _ACCELERATOR_ELEMENTS
    most = min(max(1, elements // (problem.tones * problem.users**2)), _LONGEST_CHUNK)
    rounds = -(-trials // (most * jax.device_count()))
    if rounds >= _MANY_ROUNDS:
        return most  # Long sweeps then share their compiled code, and waste little at the end.
    return -(-trials // (rounds * jax.device_count()))


def own_chunks(point: int, trials: int, size: int, missing: list[range]) -> list[range]:
    """This process's chunks of one point that lack a trial.

    Who owns a chunk depends on its place alone, never on what is finished. So processes agree
    without talking, even if one looks at the folder after another has begun to write.
    """
    processes = jax.process_count()
    turn = (jax.process_index() + point) % processes
    chunks = []
    for first in range(turn * size, trials, size * processes):
        stop = min(first + size, trials)
        gap = bisect.bisect_right(missing, first, key=lambda gap: gap.stop)
        if gap < len(missing) and missing[gap].start < stop:
            chunks.append(range(first, stop))
    return chunks
