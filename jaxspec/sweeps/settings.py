"""A sweep's grid as plain data."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any

Point = dict[str, Any]


def grid_axes(grid: Mapping[str, Any]) -> dict[str, list[Any]]:
    """The values of each setting, as a list. A number or a word stands for a list of one."""
    if not isinstance(grid, Mapping):
        raise TypeError(f"grid is {grid!r}; pass a dict such as {{'distance': [0.05, 0.1]}}")
    axes = {}
    for name, values in grid.items():
        # (10, 16) could be one range of budgets, or two budgets.
        if isinstance(values, tuple) and values:
            raise ValueError(
                f"grid[{name!r}] is a tuple, which is ambiguous; write {list(values)} for "
                f"{len(values)} points, or [{values}] for one"
            )
        plain = _plain(name, values)
        axes[name] = list(plain) if isinstance(plain, tuple) else [plain]
        if not axes[name] or len(set(axes[name])) < len(axes[name]):
            raise ValueError(f"grid[{name!r}] is {values!r}; list one value or more, each once")
    return axes


def grid_points(axes: Mapping[str, list[Any]]) -> list[Point]:
    """Every combination of the settings. The last one changes fastest."""
    values = ([_plain(name, value) for value in axis] for name, axis in axes.items())
    return [dict(zip(axes, point, strict=True)) for point in itertools.product(*values)]


def _plain(name: str, value: Any) -> Any:
    """`value` as Python numbers and words, in tuples."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if value is None or isinstance(value, int | float | str):
        return value
    if isinstance(value, Iterable) and not isinstance(value, Mapping | set | frozenset):
        return tuple(_plain(name, item) for item in value)
    raise ValueError(f"grid[{name!r}] holds {value!r}; use numbers, words or lists of them")
