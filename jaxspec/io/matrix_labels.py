"""What a matrix's labels say: which axis each side is, and which row goes with which column."""

import re

from jaxspec.io.names import AXIS_OF_WORD, axis_in_name, words_in
from jaxspec.io.numbering import as_whole, counts
from jaxspec.io.text import Cells
from jaxspec.io.unused import listing

_OTHER = {"tx": "rx", "rx": "tx"}
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[^\W_a-zA-Z]+")


def parse_labels(cells: Cells, opposite: Cells) -> tuple[str | None, Cells]:
    """The axis that all `cells` name, if any, and what is left: "1" of "tx1", "TX 1" or "1_tx"."""
    cells = [as_whole(re.sub(r" ?[(\[]\D*$", "", cell)) for cell in cells]  # without a unit
    # A label such as "T1" names a transmitter only opposite "R1".
    stems = ("".join({re.sub(r"\d+$", "", x.lower()) for x in side}) for side in (cells, opposite))
    if sorted(stems) == ["r", "t"]:
        cells = [f"{x[:1].lower()}x{x[1:]}" for x in cells]
    axes, keys = set(), []
    for cell in cells:
        words = [word.lower() for word in _WORD.findall(cell)]
        named = [word for word in words if word in AXIS_OF_WORD]
        axes.add(AXIS_OF_WORD[named[0]] if len(named) == 1 < len(words) else None)
        keys.append(as_whole(" ".join(word for word in words if word not in named[:1])))
    return (axis, keys) if len(axes) == 1 and (axis := axes.pop()) else (None, cells)


def labelled_axes(rows: Cells, header: Cells, corner: str, by_station: bool) -> list[str | None]:
    """The axis of the rows and of the columns, where the labels say it."""
    own = [parse_labels(x, y)[0] or _other_axis(x) for x, y in ((rows, header), (header, rows))]
    own = [x if by_station or x != "station" else None for x in own]  # It may serve one user.
    if not any(own):  # A corner such as "rx\tx" names the rows first.
        named = [AXIS_OF_WORD[word] for word in words_in(corner) if word in AXIS_OF_WORD]
        own = [*named] if len(set(named)) == len(named) == 2 else [axis_in_name(corner), None]
    return [own[0] or _OTHER.get(own[1] or ""), own[1] or _OTHER.get(own[0] or "")]


def pair_users(rows: Cells, header: Cells, users: int) -> tuple[list[int], list[int]]:
    """The order of rows and of columns that puts each link's direct gain on the diagonal."""
    as_written = list(range(users))
    down, across = parse_labels(rows, header)[1], parse_labels(header, rows)[1]
    if sorted(down) != sorted(across):
        down, across = ([key.casefold() for key in keys] for keys in (down, across))
    ranks = [_ranks(keys) or as_written for keys in (down, across)]
    if sorted(down) == sorted(across) and len(set(down)) == users:
        columns = [across.index(key) for key in down]
    elif down and across and counts(down) and counts(across):
        columns = [ranks[1].index(rank) for rank in ranks[0]]
    elif ranks[0] != ranks[1] or any(
        a != b and a in across for a, b in zip(down, across, strict=False)
    ):
        raise ValueError(
            f"the rows ({listing(rows[:4]) or 'no labels'}) and the columns "
            f"({listing(header[:4]) or 'no labels'}) may be in different orders; give a link's row "
            "and column one label, or if the direct gains are on the diagonal, pass --no-header"
        )
    else:  # Labels such as ue1 and bs1 are paired just as they stand.
        columns = as_written
    if ranks[1] == as_written != ranks[0] and sorted(rows) != sorted(header):
        return [columns.index(i) for i in as_written], as_written
    return as_written, columns


def order_along(cells: Cells, axis: str) -> list[int] | None:
    """The order that `axis` gives to labels: "tx1_rx2" along tx*rx, or "bs2" along station."""
    if axis == "station" and (ranks := _ranks(cells)):
        return sorted(range(len(cells)), key=ranks.__getitem__)
    found = (re.findall(r"([a-z]{1,15})[\W_]?([0-9]{1,15})", cell.lower()) for cell in cells)
    pairs = [{AXIS_OF_WORD.get(word) or word[-2:]: int(n) for word, n in x} for x in found]
    if not cells or "*" not in axis or any(pair.keys() != {"tx", "rx"} for pair in pairs):
        return None
    return sorted(range(len(cells)), key=lambda i: [pairs[i][name] for name in axis.split("*")])


def _other_axis(cells: Cells) -> str | None:
    if cells and all(re.fullmatch(r"(?i)(station|bs|cell|ap|[eg]nb)[\W_]?\d+", x) for x in cells):
        return "station"
    found = [x for x in ("tx*rx", "rx*tx") if order_along(cells, x) == [*range(len(cells))]]
    return found[0] if len(found) == 1 else None


def _ranks(keys: Cells) -> list[int] | None:
    """Each label's place from 0, if the labels differ only in a number or letter that counts."""
    keys = [str(ord(x) - ord("a")) if re.fullmatch("[a-z]", x) else x for x in keys]
    numbers = [as_whole("".join(re.findall(r"[0-9]+", key))) for key in keys]
    if len({re.sub(r"[0-9]+", "", key) for key in keys}) != 1 or not counts(numbers):
        return None
    first = min(map(int, numbers))
    return [int(number) - first for number in numbers]
