"""The bytes of a MAT file's variable, which may be compressed, without holding them all."""

import struct
import zlib
from typing import BinaryIO

import numpy as np

_COMPRESSED = 15
_PIECE, _LONGEST_LABEL = 2**16, 2**24


class Stream:
    """The bytes of one top-level variable, expanded as they are read."""

    def __init__(self, file: BinaryIO, start: int, order: str) -> None:
        self.file, self.order, self.position = file, order, 0
        file.seek(start)
        kind, length = struct.unpack(f"{order}II", file.read(8))
        self.stored_length = 8 + length
        self.expander = zlib.decompressobj() if kind == _COMPRESSED else None
        if self.expander is None:
            file.seek(start)

    def read(self, count: int) -> bytes:
        data = self._expand(count) if self.expander else self.file.read(count)
        if len(data) != count:
            raise ValueError("a variable ends early")
        self.position += count
        return data

    def skip_to(self, position: int) -> None:
        if self.expander is None:
            self.file.seek(position - self.position, 1)
            self.position = position
        while self.position < position:
            self.read(min(_PIECE, position - self.position))

    def tag(self) -> tuple[int, int]:
        """The type and length of the next element."""
        return struct.unpack(f"{self.order}II", self.read(8))

    def element(self) -> bytes:
        """The next of the small elements: flags, lengths or names."""
        tag = self.read(8)
        kind, length = struct.unpack(f"{self.order}II", tag)
        if kind >> 16:  # Up to four bytes stand in the tag itself.
            return tag[4 : 4 + (kind >> 16)]
        if length > _LONGEST_LABEL:
            raise ValueError("a header is too long")
        return self.read(length + -length % 8)[:length]

    def integers(self) -> list[int]:
        return np.frombuffer(self.element(), f"{self.order}i4").tolist()

    def finish(self, end: int) -> None:
        """Expand the rest, since the checksum comes last."""
        while self.expander and (piece := self._expand(_PIECE)):
            self.position += len(piece)
            if self.position > end:
                raise ValueError("a variable is longer than it says")

    def _expand(self, count: int) -> bytes:
        assert self.expander
        pieces = []
        while count > 0 and not self.expander.eof:
            stored = self.expander.unconsumed_tail or self.file.read(_PIECE)
            pieces.append(self.expander.decompress(stored, count))
            count -= len(pieces[-1])
            if not stored:
                break
        return b"".join(pieces)
