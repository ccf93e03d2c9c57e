"""A user's text, as Matplotlib must be given it."""

import re
import textwrap
from collections.abc import Sequence

import matplotlib

from jaxspec.model.describing import printable


def plain(text: object) -> str:
    """`text` as Matplotlib must be given it to draw it unchanged, also in a legend made later."""
    shown = printable(str(text))
    if matplotlib.rcParams["text.usetex"]:
        return "".join(rf"\symbol{{{ord(c)}}}" if c in r"\{}$&#^_~%" else c for c in shown)
    if matplotlib.rcParams["text.parse_math"]:
        shown = shown.replace("$", r"\$")
    return f" {shown}" if shown.startswith("_") else shown  # A legend would skip it.


def wrapped(labels: Sequence[str], width: int, lines: int) -> list[str]:
    """Labels from `plain`, each on `lines` lines of `width` characters, or more to keep them apart.

    What does not fit is cut from the middle, since labels mostly differ at their ends. A label that
    is not from `plain` may be a formula, and stays whole.
    """
    while True:
        texts = [_wrapped(label, width, lines) for label in labels]
        if len(set(texts)) == len(set(labels)) or lines > max(map(len, labels)):
            return texts
        lines += 1


def _wrapped(label: str, width: int, lines: int) -> str:
    text = _as_written(label)
    if len(text) <= width or plain(text) != label:
        return label
    parts, kept = textwrap.wrap(text, width), width * lines
    while len(parts) > lines:
        kept -= 1
        parts = textwrap.wrap(f"{text[: kept // 2]}…{text[len(text) - (kept + 1) // 2 :]}", width)
    return "\n".join(map(plain, parts))


def _as_written(label: str) -> str:
    if matplotlib.rcParams["text.usetex"]:
        return re.sub(r"\\symbol\{(\d{2,3})\}", lambda code: chr(int(code[1])), label)
    return label.replace(r"\$", "$") if matplotlib.rcParams["text.parse_math"] else label
