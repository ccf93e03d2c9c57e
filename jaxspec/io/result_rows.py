"""A result as a table of text."""

import csv
import io
from typing import Any, BinaryIO

import numpy as np

from jaxspec.io.results import FIELDS, NUMBERED, POWER_AXES, TONE_NUMBER


def write_rows(file: BinaryIO, contents: dict[str, Any], delimiter: str) -> None:
    """One row for each power. The settings stand once, in the first row."""
    power = contents["power"]

    def on_rows(name: str, values: np.ndarray) -> np.ndarray:
        axes = FIELDS[name].axes
        if name == "station_budget":
            values, axes = values[:, contents["station"]], ("batch", "user")
        index = tuple(slice(None) if axis in axes else None for axis in POWER_AXES)
        return np.broadcast_to(values[index] + 0, power.shape)  # True becomes 1.

    # `tone` stays the index, which is what every reader of version 1 expects.
    batch, tone, user = np.broadcast_arrays(*np.indices(power.shape, sparse=True))
    fields: dict[str, np.ndarray] = {}
    for name, values in contents.items():
        if name in NUMBERED:
            each = enumerate(np.moveaxis(values, -1, 0))
            fields |= {f"{name}_{i}": on_rows(name, x) for i, x in each}
        elif name in FIELDS:
            fields[name] = on_rows(name, values)
    numbers = {TONE_NUMBER: fields.pop(TONE_NUMBER)} if TONE_NUMBER in fields else {}
    columns = {"batch": batch, "tone": tone, **numbers, "user": user, "power": power, **fields}
    # A spreadsheet that splits at semicolons must not find a formula after one.
    settings = contents["settings"].replace(";", "\\u003b")
    text = io.TextIOWrapper(file, "utf-8", newline="", write_through=True)
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
    writer.writerow([*columns, "format_version", "settings"])
    for channel in range(len(power)):
        for row in zip(*(x[channel].ravel().tolist() for x in columns.values()), strict=True):
            writer.writerow([*row, contents["format_version"], settings])
            settings = ""
    text.detach()
