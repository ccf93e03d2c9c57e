"""The names of the chunks' files, and a point's files in order, in bounded memory."""

import contextlib
import itertools
import os
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

_CHUNK_NAME = re.compile(r"(\d{10})-(\d{10})\.npz", re.ASCII)
_INDICES = 2**32
#: A folder is listed once for each page of this many files, which takes 8 MB.
PAGE = 2**20


def chunk_name(trials: range) -> str:
    return f"{trials.start:010d}-{trials.stop - 1:010d}.npz"


def names_in(folder: Path) -> Iterator[str]:
    """In any order, and none if the folder is absent. `glob` would hold them all at once."""
    with contextlib.suppress(FileNotFoundError, NotADirectoryError), os.scandir(folder) as entries:
        yield from (entry.name for entry in entries)


def saved_trials(folder: Path) -> Iterator[range]:
    """The trials of each chunk's file in `folder`, by the first and then by the last."""
    after = -1
    while True:
        codes, page = _codes(folder, after), np.zeros(0, np.uint64)
        while (more := np.fromiter(itertools.islice(codes, PAGE), np.uint64)).size:
            page = np.sort(np.concatenate([page, more]))[:PAGE]
        for code in map(int, page):
            first, last = divmod(code, _INDICES)
            yield range(first, last + 1)
        if len(page) < PAGE:
            return
        after = int(page[-1])


def _codes(folder: Path, after: int) -> Iterator[int]:
    """Each file's first and last trial as one number, where that is above `after`."""
    for name in filter(None, map(_CHUNK_NAME.fullmatch, names_in(folder))):
        first, last = map(int, name.groups())
        if first <= last < _INDICES and (code := first * _INDICES + last) > after:
            yield code
