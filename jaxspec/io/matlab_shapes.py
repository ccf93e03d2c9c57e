"""Undo MATLAB's rule that an array has two axes at least, and no later last axis of 1."""

import numpy as np

from jaxspec.model.axes import Shape
from jaxspec.model.fields import Field


def from_matlab(field: Field, values: np.ndarray, links: Shape, count: int | None) -> np.ndarray:
    """A field in the shape that `Problem` takes, beside gains of the shape `links`.

    Args:
        count: the number of stations or limits, if its last axis counts those and it is known.
    """
    batch, axes = links[:-3], field.axes
    sizes = {"tone": links[-3], "user": links[-2]}
    own = tuple(sizes[axis] for axis in axes if axis in sizes)
    if values.size == 1:
        return values.reshape(())
    if own and axes[-1] not in sizes:
        return _with_last_axis(values, batch + own, count)
    if not own:
        own = (_last_length(values, batch, count),)
    full, users = batch + own, own[-1]
    if _trimmed(values.shape) == _trimmed(full):
        return values.reshape(full)
    if values.shape == (1, own[0]) and users == 1:  # One link's tones, as a row.
        return values.reshape(own)
    if values.shape == (users, 1) and own == (users, users):
        raise ValueError(
            f"{field.name} has shape {values.shape}, which may be by tone or by user; save a "
            "row for the users, or a full [tone, user] array"
        )
    return values.ravel() if values.shape in ((1, users), (users, 1)) else values


def count_limits(gains: Shape, limit: Shape | None, links: Shape) -> int:
    """The length of the last axis of `limit_gains`, which MATLAB has dropped if it is 1."""
    batch, (tones, users) = links[:-3], links[-3:-1]
    full = links[:-1]
    if len(gains) > len(full) or not gains:
        return (1, *gains)[-1]
    # On one tone, that axis may be left out.
    leads = [full, (*batch, users)] if tones == 1 else [full]
    may_be_one = _trimmed(gains) == _trimmed(full) or any(_fits(gains, x) for x in leads)
    may_be_more = any(_fits(gains[:-1], x) for x in leads)
    if not (may_be_one and may_be_more) or gains[-1] == 1:
        return 1 if may_be_one else gains[-1]
    if limit is not None:
        is_one_each = _trimmed(limit) in ((), _trimmed(batch))
        return 1 if is_one_each else gains[-1]
    if gains == (1, users):
        return 1
    raise ValueError(
        f"limit_gains has shape {gains}, which may be one limit or {gains[-1]}; save limit beside "
        "it, with a value for each limit in a row"
    )


def _with_last_axis(values: np.ndarray, leading: Shape, count: int | None) -> np.ndarray:
    if count != 1:
        return values
    if _trimmed(values.shape) == _trimmed(leading):
        return values.reshape(*leading, 1)
    return values if values.shape[-1] == 1 else values[..., None]


def _last_length(values: np.ndarray, leading: Shape, count: int | None) -> int:
    """The length of an axis that the gains lack, such as the stations', after those `leading`."""
    is_vector = values.ndim == 2 and 1 in values.shape
    if is_vector and count == values.size:
        return values.size
    if _trimmed(values.shape) == _trimmed(leading):  # One number for each channel.
        return 1
    return values.size if is_vector else values.shape[-1]


def _fits(shape: Shape, full: Shape) -> bool:
    pairs = zip(shape[::-1], full[::-1], strict=False)
    return len(shape) <= len(full) and all(n in (1, wanted) for n, wanted in pairs)


def _trimmed(shape: Shape) -> Shape:
    return _trimmed(shape[:-1]) if shape[-1:] == (1,) else shape
