"""What a matrix's labels say: which axis each side is, and which row goes with which column."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxspec.io.names import AXIS_OF_WORD, axis_in_name, words_in
from jaxspec.io.numbering import Cells, as_whole, counts

_OTHER = {"tx": "rx", "rx": "tx"}
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[^\W_a-zA-Z]+")


class Labels(NamedTuple):
    """One side's labels: the axis that they all name, if any, and what is left of each."""

    axis: str | None
    keys: Cells


class Pairing(NamedTuple):
    """The order of rows and of columns that puts each link's direct gain on the diagonal."""

    rows: list[int]
    columns: list[int]
    is_doubtful: bool = False


def parse_labels(cells: Cells) -> Labels:
    """The labels "tx1", "TX 1" and "1_tx" are all the key "1" of the axis tx."""
    axes, keys = set(), []
    for cell in cells:
        words = [word.lower() for word in _WORD.findall(as_whole(cell))]
        named = [word for word in words if word in AXIS_OF_WORD]
        axes.add(AXIS_OF_WORD[named[0]] if len(named) == 1 < len(words) else None)
        keys.append(as_whole(" ".join(word for word in words if word not in named[:1])))
    if len(axes) == 1 and (axis := axes.pop()):
        return Labels(axis, keys)
    return Labels(None, [as_whole(cell) for cell in cells])


def labelled_axes(rows: Cells, header: Cells, corner: str) -> list[str | None]:
    """The axis of the rows and of the columns, where the labels say it."""
    # A corner such as "rx\tx" names the rows first.
    in_corner = [AXIS_OF_WORD[word] for word in words_in(corner) if word in AXIS_OF_WORD]
    in_corner = in_corner if len(set(in_corner)) == 2 else [axis_in_name(corner) or ""]
    sides = zip(_parse_both(rows, header), (rows, header), strict=True)
    own = [labels.axis or _flattened_axis(cells) for labels, cells in sides]
    if not any(own):
        own = [in_corner[0] or None, in_corner[1] if len(in_corner) > 1 else None]
    return [own[0] or _OTHER.get(own[1] or ""), own[1] or _OTHER.get(own[0] or "")]


def pair_users(rows: Cells, header: Cells, users: int) -> Pairing:
    """Pair the rows and columns of a square matrix by their labels."""
    as_written = list(range(users))
    down, across = (labels.keys for labels in _parse_both(rows, header))
    if not _are_same(down, across):
        down, across = ([key.casefold() for key in keys] for keys in (down, across))
    if _are_same(down, across):
        columns = [across.index(key) for key in down]
    elif down and across and counts(down) and counts(across):
        ranks = [_ranks(keys) or [] for keys in (down, across)]
        columns = [ranks[1].index(rank) for rank in ranks[0]]
    else:
        # Labels such as ue1 and bs2 may be paired just as they stand.
        moved = any(a != b and a in across for a, b in zip(down, across, strict=False))
        return Pairing(as_written, as_written, moved or _may_be_permuted(down, across, users))
    if _ranks(across) == as_written != _ranks(down) and sorted(rows) != sorted(header):
        return Pairing([columns.index(i) for i in as_written], as_written)
    return Pairing(as_written, columns)


def flattened_order(cells: Cells, axis: str) -> list[int] | None:
    """The order that `axis`, such as tx*rx, gives to labels such as "tx1_rx2"."""
    pairs = [_pair(cell) for cell in cells]
    if not cells or not all(pairs) or "*" not in axis:
        return None
    return sorted(range(len(cells)), key=lambda i: [pairs[i][name] for name in axis.split("*")])


def _parse_both(rows: Cells, header: Cells) -> list[Labels]:
    """A label such as "T1" names a transmitter only opposite "R1"."""
    sides = rows, header
    if sorted(sorted({re.sub(r"\d+$", "", x.lower()) for x in cells}) for cells in sides) == [
        ["r"],
        ["t"],
    ]:
        return [parse_labels([f"{x[0].lower()}x{x[1:]}" for x in cells]) for cells in sides]
    return [parse_labels(cells) for cells in sides]


def _flattened_axis(cells: Cells) -> str | None:
    in_order = list(range(len(cells)))
    found = [axis for axis in ("tx*rx", "rx*tx") if flattened_order(cells, axis) == in_order]
    return found[0] if len(found) == 1 else None


def _pair(cell: str) -> dict[str, int]:
    found = re.findall(r"([a-z]+)[\W_]*([0-9]{1,15})", cell.lower())
    pair = {AXIS_OF_WORD.get(word) or word[-2:]: int(number) for word, number in found}
    return pair if pair.keys() == {"tx", "rx"} else {}


def _are_same(first: Cells, second: Cells) -> bool:
    return bool(first) and sorted(first) == sorted(second) and len(set(first)) == len(first)


def _may_be_permuted(down: Cells, across: Cells, users: int) -> bool:
    """A side whose labels do not count, by numbers or letters, is taken to be in order."""
    lettered = (
        [str(ord(x) - ord("a")) if re.fullmatch("[a-z]", x) else x for x in keys]
        for keys in (down, across)
    )
    first, second = (_ranks(keys) or list(range(users)) for keys in lettered)
    return first != second


def _ranks(keys: Sequence[str]) -> list[int] | None:
    """Each label's place from 0, if the labels differ only in a number that counts them."""
    numbers = [as_whole("".join(re.findall(r"[0-9]+", key))) for key in keys]
    if len({re.sub(r"[0-9]+", "", key) for key in keys}) != 1 or not counts(numbers):
        return None
    first = min(map(int, numbers))
    return [int(number) - first for number in numbers]
