"""Whether a row or column of numbers may only label the others: 1 to n, tones, frequencies."""

import collections
import contextlib
import re
from collections.abc import Sequence

import numpy as np

from jaxspec.io.text import Cells, is_number

# So many rows and columns show what the values look like. Fewer than the second rise by chance.
_SAMPLE, _LONG_RUN = 200, 6


@np.errstate(all="ignore")
def may_be_labels(cells: Cells, others: Sequence[Sequence[str]]) -> bool:
    """Whether `cells` count, or are unlike the `others` in their digits, order or size."""
    labels, rows = _as_floats(cells), [row[:_SAMPLE] for row in others[:_SAMPLE]]
    written = [cell for row in rows for cell in row if cell]
    if not written or not np.isfinite(labels).all() or len(set(labels)) < len(cells):
        return False
    if counts(cells, (0, 1) if len(cells) > 2 else (0,)) and (np.diff(labels) > 0).all():
        return True
    is_brief = max(map(_digits, cells)) + 3 <= np.median([_digits(cell) for cell in written])
    fractions = np.mean([not are_whole([cell]) for cell in written])
    values = _as_floats(written)
    is_apart = len(values) >= _LONG_RUN and (
        labels.min() > 2 * values.max() - values.min() > 0
        or (counts(cells) and len(cells) > 1 and labels.max() < values.min())
    )
    if len(cells) == 1:
        is_unlike = is_brief and are_whole(cells) or (is_apart and fractions == 1)
        return len(written) >= 3 and labels[0].is_integer() and bool(is_unlike)
    if are_whole(cells) and fractions > (0.5 if _is_ordered(labels) else 0.99):
        return True
    # Gains often fall from tone to tone, so order alone tells only against many other rows.
    patterns = [_is_evenly_spaced, *[_is_ordered] * (min(len(cells), len(rows)) >= _LONG_RUN)]
    sampled = [_as_floats(row) for row in rows]
    is_regular = any(has(labels) and 2 * sum(map(has, sampled)) < len(rows) for has in patterns)
    return _is_ordered(labels) and bool(is_brief or is_apart or is_regular)


def surely_count(cells: Cells, others: Sequence[Cells]) -> bool:
    """Among whole numbers, a short run of 0, 1, 2 may be gains."""
    has_fractions = (not are_whole([cell]) for row in others for cell in row)
    return (
        len(cells) > 2 and counts(cells, (0,)) and (len(cells) >= _LONG_RUN or any(has_fractions))
    )


def as_whole(cell: str) -> str:
    """3 for 3.0 or 3.00E+00. Any other cell stays as it is."""
    value = _as_floats([cell])[0] if is_number(cell) else np.nan
    return str(int(value)) if value.is_integer() else cell


def are_whole(cells: Cells) -> bool:
    """Whether the cells are distinct whole numbers, as labels are."""
    return len(set(cells)) == len(cells) and all(re.fullmatch("-?[0-9]{1,15}", x) for x in cells)


def counts(cells: Cells, starts: tuple[int, ...] = (0, 1)) -> bool:
    runs = (list(range(start, start + len(cells))) for start in starts)
    return are_whole(cells) and sorted(map(int, cells)) in runs


def form_a_grid(first: Cells, second: Cells) -> bool:
    """Whether two columns of whole numbers have every pair of their values, equally often."""
    pairs = collections.Counter(zip(first, second, strict=True))
    sides = [set(first), set(second)]
    is_grid = len(pairs) == len(sides[0]) * len(sides[1]) and len(set(pairs.values())) == 1
    return is_grid and all(len(x) > 1 and are_whole([*map(as_whole, x)]) for x in sides)


def _as_floats(cells: Sequence[str]) -> np.ndarray:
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
