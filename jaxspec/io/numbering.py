"""Whether a row or column of numbers only labels the others: 1 to n, DSL's tones, frequencies."""

import collections
import contextlib
import re
from collections.abc import Sequence

import numpy as np

from jaxspec.io.text import is_missing, is_number

Cells = list[str]

#: So many rows and columns show what the values look like.
SAMPLE = 200
#: Fewer values than this rise in order by chance.
LONG_RUN = 6


def may_be_labels(cells: Cells, others: Sequence[Cells]) -> bool:
    """Whether `cells` are distinct, and unlike the `others` in their digits, order or size."""
    labels, rows = _as_floats(cells), [row[:SAMPLE] for row in others[:SAMPLE] if row]
    written = [cell for row in rows for cell in row]
    if not written or not np.isfinite(labels).all() or len(set(labels)) < len(cells):
        return False
    is_brief = max(map(_digits, cells)) + 3 <= np.median([_digits(cell) for cell in written])
    fractions = np.mean([not are_whole([cell]) for cell in written])
    values = _as_floats(written)
    values = values[np.isfinite(values)]
    is_apart = values.size >= LONG_RUN and (
        labels.min() > values.max() + np.ptp(values) > 0
        or (counts(cells) and len(cells) > 1 and labels.max() < values.min())
    )
    if len(cells) == 1:
        return (
            are_whole(cells)
            and len(written) >= 3
            and bool(is_brief or (is_apart and fractions == 1))
        )
    if are_whole(cells) and fractions > (0.5 if _is_ordered(labels) else 0.99):
        return True
    if not _is_ordered(labels):
        return False
    sampled = [_as_floats(row) for row in rows]
    # Gains often fall from tone to tone, so order alone tells only against many other rows.
    patterns = [_is_evenly_spaced, *[_is_ordered] * (min(len(cells), len(rows)) >= LONG_RUN)]
    is_regular = any(has(labels) and 2 * sum(map(has, sampled)) < len(rows) for has in patterns)
    return bool(is_brief or is_apart or is_regular)


def as_whole(cell: str) -> str:
    """3 for 3.0 or 3.00E+00. Any other cell stays as it is."""
    with contextlib.suppress(ValueError):
        if is_number(cell) and float(cell).is_integer():
            return str(int(float(cell)))
    return cell


def are_whole(cells: Cells) -> bool:
    """Whether the cells are distinct whole numbers, as labels are."""
    return len(set(cells)) == len(cells) and all(re.fullmatch("-?[0-9]{1,15}", x) for x in cells)


def counts(cells: Cells, starts: tuple[int, ...] = (0, 1)) -> bool:
    runs = (list(range(start, start + len(cells))) for start in starts)
    return are_whole(cells) and sorted(map(int, cells)) in runs


def are_names(cells: Cells) -> bool:
    return not any(is_number(cell) or is_missing(cell) for cell in cells)


def are_labels(cells: Cells) -> bool:
    return are_names(cells) or are_whole(cells)


def form_a_grid(first: Cells, second: Cells) -> bool:
    """Whether two columns of whole numbers have every pair of their values, equally often."""
    sides = [list(set(map(as_whole, cells))) for cells in (first, second)]
    if not all(len(side) > 1 and are_whole(side) for side in sides):
        return False
    pairs = collections.Counter(zip(first, second, strict=True))
    return len(pairs) == len(sides[0]) * len(sides[1]) and len(set(pairs.values())) == 1


def _as_floats(cells: Cells) -> np.ndarray:
    """NaN where a cell is no plain real number."""
    values = np.full(len(cells), np.nan)
    for i, cell in enumerate(cells):
        with contextlib.suppress(ValueError):
            values[i] = float(cell.replace(",", "."))
    return values


def _digits(cell: str) -> int:
    """The significant digits, however the number is padded."""
    return len(re.sub(r"[eE][-+]?\d+|\D", "", cell).strip("0"))


def _is_ordered(values: np.ndarray) -> bool:
    return bool((values[1:] > values[:-1]).all() or (values[1:] < values[:-1]).all())


def _is_evenly_spaced(values: np.ndarray) -> bool:
    if len(values) < 3 or not np.isfinite(values).all():
        return False
    return bool(np.allclose(np.diff(values), values[1] - values[0], rtol=1e-4, atol=0))
