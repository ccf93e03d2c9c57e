"""How a batch is cut into chunks, and a chunk into blocks of lanes."""

from typing import NamedTuple

import jax

from jaxspec.kernels.method import Method


class Limits(NamedTuple):
    """Sizes in lanes and in array elements."""

    lanes: int
    block_elements: int
    chunk_elements: int


# A CPU block stays in the core's cache. An accelerator wants all the lanes that it can hold.
CPU = Limits(lanes=64, block_elements=2**18, chunk_elements=2**22)
ACCELERATOR = Limits(lanes=2**15, block_elements=2**24, chunk_elements=2**26)
# With so few elements a channel, starting a kernel costs as much as running it: take more lanes.
TINY_CHANNEL = 16


class Layout(NamedTuple):
    width: int
    blocks_per_chunk: int
    chunks: int

    @property
    def chunk_size(self) -> int:
        return self.width * self.blocks_per_chunk

    @property
    def padded_size(self) -> int:
        return self.chunk_size * self.chunks

    @property
    def regroups(self) -> bool:
        """Whether packing the unfinished channels can save any work."""
        return self.width > 1 and self.blocks_per_chunk > 1


def plan_layout(method: Method, size: int, users: int, tones: int) -> Layout:
    limits = CPU if jax.default_backend() == "cpu" else ACCELERATOR
    elements = method.working_size(users, tones)
    most = limits.lanes * (2 if elements <= TINY_CHANNEL else 1)
    widest = max(1, min(most, limits.block_elements // elements))
    width = min(widest, 1 << (size - 1).bit_length())
    blocks = -(-size // width)
    chunks = -(-blocks // max(1, limits.chunk_elements // (elements * width)))
    return Layout(width, -(-blocks // chunks), chunks)
