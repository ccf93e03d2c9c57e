"""Octave's text format, its default, and the names of types that its HDF5 format shares."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxspec.io.archive import NUMBERS, TEXT, Variable, declared_size, unread
from jaxspec.io.matlab import STRUCT_ARRAY, class_holds

STRUCT = "scalar struct"

_SIGN = re.compile(r"^[#%] *name: *\S+\s+[#%] *type: *\w", re.MULTILINE)
_KEYWORD = re.compile(r"[#%] *+(\w++): *+(.*)")
_NUMERIC = re.compile(
    r"(float |sparse |u?int\d+ )?(complex |bool )?(diagonal )?(matrix|scalar)|bool|(double_)?range"
)


def is_octave_text(beginning: str) -> bool:
    return bool(_SIGN.search(beginning.replace("\r", "\n")))


def type_holds(kind: str) -> str:
    """`Variable.holds` for one of Octave's types."""
    if _NUMERIC.fullmatch(kind):
        return NUMBERS
    known = {"string": TEXT, "sq_string": TEXT, "struct": STRUCT_ARRAY, "cell": class_holds("cell")}
    return known.get(kind, f"an Octave {kind}" + "; save full() of it" * kind.endswith("matrix"))


def range_variable(base: float, limit: float, step: float) -> Variable:
    """`base:step:limit`, which Octave stores as those three numbers."""
    steps = (limit - base) / step if step else math.inf
    if not math.isfinite(steps):
        return unread("a range without end")
    # In 0:0.1:0.3 the last step falls short by rounding alone.
    shape = (1, max(0, math.floor(steps * (1 + 1e-15)) + 1))
    return Variable(
        shape, NUMBERS, declared_size(shape), lambda: base + step * np.arange(shape[1])[None]
    )


def text_variables(lines: Sequence[str]) -> dict[str, Variable]:
    """The variables in Octave's text. A struct's fields are named like `chan/H`."""
    variables: dict[str, Variable] = {}
    records = _records(lines)
    for record in records:
        try:
            variables.update(_members(record, records, record.name))
        except (ValueError, IndexError, TypeError, RecursionError):
            where = f"{record.name[:60]} on line {record.line}"
            raise ValueError(f"{where} is not as Octave writes it") from None
    return variables


class _Record(NamedTuple):
    """What stands between one `# name:` and the next."""

    name: str
    line: int
    keywords: dict[str, str]
    body: list[str]

    @property
    def kind(self) -> str:
        return self.keywords.get("type", "").strip('"').removeprefix("global ")

    @property
    def is_element(self) -> bool:
        return self.name == "<cell-element>"


def _records(lines: Sequence[str]) -> Iterator[_Record]:
    record, owed = None, 0
    for number, line in enumerate(lines, 1):
        # A string may hold lines that look like keywords, so its bytes are counted off.
        keyword = None if owed > 0 else _KEYWORD.fullmatch(line.strip())
        if keyword and keyword[1] == "name":
            if record:
                yield record
            record = _Record(keyword[2], number, {}, [])
        elif record and keyword:
            record.keywords[keyword[1]] = keyword[2]
            if keyword[1] == "length" and record.kind.endswith("string"):
                owed = int(keyword[2])
        elif record and owed > 0:
            record.body.append(line)
            owed -= len(line.encode()) + 1
        elif record and line.strip()[:1] not in ("", "#", "%"):
            record.body.append(line)
    if record:
        yield record


def _members(record: _Record, rest: Iterator[_Record], name: str) -> list[tuple[str, Variable]]:
    """The variables in `record`. Its fields, or what a function captured, are taken from `rest`."""
    fields = []
    owed = 0 if record.kind.endswith("string") else int(record.keywords.get("length", 0))
    while owed > 0:
        if (field := next(rest, None)) is None:
            raise ValueError("a field is missing")
        fields += _members(field, rest, f"{name}/{field.name}")
        owed -= not field.is_element
    if record.is_element:
        return []
    return fields if record.kind == STRUCT else [(name, _variable(record))]


def _variable(record: _Record) -> Variable:
    holds, keywords, body = type_holds(record.kind), record.keywords, record.body
    if holds == TEXT:
        return Variable((len(body),), TEXT, 0, lambda: "\n".join(body))
    if holds != NUMBERS:
        return unread(holds)
    if record.kind.endswith("range"):
        return range_variable(*map(float, body[0].split()))
    if "ndims" in keywords:
        shape, body = tuple(map(int, body[0].split())), body[1:]
        if len(shape) > 64:
            raise ValueError("too many axes")
    else:
        shape = int(keywords.get("rows", 1)), int(keywords.get("columns", 1))
    size = declared_size(shape, complex if "complex" in record.kind else float)
    return Variable(shape, NUMBERS, size, lambda: _values(record, body, shape))


def _values(record: _Record, body: list[str], shape: tuple[int, ...]) -> np.ndarray:
    where = f"{record.name} on line {record.line}"
    is_sparse, is_diagonal = "sparse" in record.kind, "diagonal" in record.kind
    # A sparse entry is its row, its column and its value. A complex value is "(real,imaginary)".
    width = 2 * is_sparse + 1 + ("complex" in record.kind)
    count = min(shape) if is_diagonal else math.prod(shape)
    count = int(record.keywords.get("nnz", 0)) if is_sparse else count
    text = " ".join(body)
    words = (re.sub("[(,)]", " ", text) if "complex" in record.kind else text).split()
    if len(words) != count * width:
        raise ValueError(f"{where} has {len(words):,} numbers, not {count * width:,}")
    try:
        numbers = np.array(["nan" if word == "NA" else word for word in words], float)
    except ValueError as error:
        raise ValueError(f"{where}: {error}") from None
    table = numbers.reshape(count, width)
    values = table[:, -2:].copy().view(complex)[:, 0] if "complex" in record.kind else table[:, -1]
    if not (is_sparse or is_diagonal):
        # Only a plain matrix is written row by row.
        return values.reshape(shape, order="F" if "ndims" in record.keywords else "C")
    at = table[:, :2].T.astype(int) - 1 if is_sparse else np.diag_indices(count)
    dense = np.zeros(shape, values.dtype)
    dense.flat[np.ravel_multi_index(tuple(at), shape)] = values
    return dense
