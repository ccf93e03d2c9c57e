"""Massive MIMO's SINR coefficients: `signal`, beside an `interference` matrix.

    SINR_k = signal_k p_k / (sum_l interference_lk p_l + noise_k)

The sum includes l = k, so the diagonal is the self-interference.
"""

import math
import re
from typing import Literal

import numpy as np

from jaxspec.io.archive import Archive
from jaxspec.io.gains import Request, Source, choose_kind, raw_gains
from jaxspec.model import kinds
from jaxspec.model import validation as v
from jaxspec.model.axes import Axes, Shape, in_standard_order, parse_axes

_LINKS = ("tx", "rx")
_TWICE = re.compile(r"\btx[\s,]+tx\b|\brx[\s,]+rx\b", re.I)


def with_links_once(axes: Axes) -> Axes:
    """`tx,rx` for `tx,tx,rx,rx`, in which a link has two indices: its user and its cell."""
    written = ",".join(map(str, axes)) if isinstance(axes, list | tuple) else str(axes)
    merged, count = _TWICE.subn(lambda x: x[0][:2], written)
    return merged if count == 2 else axes


def read_coefficients(
    matrix: str, cross: np.ndarray, signal: str, archive: Archive, request: Request
) -> Source:
    """The gains, with any diagonal of `matrix` as the stored `self_interference`."""
    direct = archive.array(signal)
    if cross.dtype != direct.dtype:
        raise ValueError(
            f"only one of {signal} and {matrix} is complex; save both as real power gains, with "
            "real() if the imaginary part is rounding, or with abs()^2 if it is an amplitude"
        )
    kind, stated = choose_kind(signal, direct, request), f"{signal} {direct.shape}"
    v.require(signal, direct, kinds.RULES[kind])
    is_cells = direct.ndim > 1 and 1 not in direct.shape[:2] and cross.ndim == direct.ndim + 2
    by_cell = "for a user and a cell at each end, pass --axes tx,tx,rx,rx or --axes rx,rx,tx,tx"
    try:
        if request.axes is not None and (axes := with_links_once(request.axes)) != request.axes:
            cross, direct = _one_axis_a_link(cross, direct, axes, archive.is_matlab)
            request = request._replace(axes=axes)
        source = raw_gains(matrix, cross, request, archive.is_matlab)
        assert request.axes is not None
        names = parse_axes(request.axes, cross.ndim)
        direct = _by_link(direct, cross.shape, names, source.links.shape[-1])
    except ValueError as error:
        said, advises, advice = str(error).partition("; pass --axes")
        # In such files, a further axis nearly always counts layouts.
        said += f"; {by_cell}" if is_cells else advises + advice.replace("tone", "batch")
        raise ValueError(f"reading {stated} beside {matrix}: {said}") from None

    direct, own = kinds.as_power_gains(direct, kind), np.diagonal(source.links, axis1=-2, axis2=-1)
    links = np.where(np.eye(own.shape[-1], dtype=bool), direct[..., None], source.links)
    source = source._replace(links=links, how=f"{source.how}, with the direct gains in {stated}")
    if not own.any() or "self_interference" in request.overridden:
        return source
    if (own >= direct).all() and request.kind is None:
        raise ValueError(
            f"the diagonal of {matrix} is nowhere below {signal}, so as self-interference it keeps "
            "every SINR below 1; if it includes the signal, subtract that; if it is the signal, "
            f"pass --self-interference none; or confirm it with --kind {kind}"
        )
    return source._replace(stored={"self_interference": own})


def _one_axis_a_link(
    cross: np.ndarray, direct: np.ndarray, axes: Axes, is_matlab: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Merge a link's two axes, in the order of MATLAB's `signal(:)` or NumPy's `ravel`."""
    names = parse_axes(axes, cross.ndim - 2, "--axes")
    lengths = iter(cross.shape + (1,) * len(names) * 2)
    groups = [tuple(next(lengths) for _ in range(1 + (name in _LINKS))) for name in names]
    ends = [x for name, x in zip(names, groups, strict=True) if name in _LINKS]
    rest = [x for name, x in zip(names, groups, strict=True) if name != "tx"]
    fits = ends[0] == ends[1] and _long(direct.shape) == _long(sum(rest, ()))
    if not fits or math.prod(map(math.prod, groups)) != cross.size:
        raise ValueError(
            f"the shape {cross.shape} does not fit it and --axes; with K users in each of L cells "
            "they are (K, L) and (K, L, K, L), and any other axes are the same in both"
        )
    order: Literal["F", "C"] = "F" if is_matlab else "C"
    cross = cross.reshape([*map(math.prod, groups)], order=order)
    return cross, direct.reshape([*map(math.prod, rest)], order=order)


def _by_link(direct: np.ndarray, shape: Shape, names: list[str], users: int) -> np.ndarray:
    """`[..., N, K]`, from the matrix's axes with one for the links in place of tx and rx."""
    if not all(end in "".join(names) for end in _LINKS):
        raise ValueError("--axes must name tx and rx")
    lengths = (shape + (1,) * len(names))[: len(names)]
    # Where tx and rx are apart, the links may be at either.
    places = [i for i, name in enumerate(names) if name not in ("batch", "tone")]
    readings, shapes = [], []
    for place in places:
        own = [1 if i in places else n for i, n in enumerate(lengths)]
        own[place] = users
        shapes.append(tuple(n for i, n in enumerate(own) if i == place or i not in places))
        if _long(direct.shape) == _long(shapes[-1]):
            kept = [name for i, name in enumerate(names) if i not in places]
            by_link = np.moveaxis(direct.reshape(shapes[-1]), place - (place > places[0]), -1)
            readings.append(in_standard_order(by_link[..., None], [*kept, *_LINKS])[..., 0])
    if not readings:
        raise ValueError(f"it must have the matrix's axes with one for the links: {shapes[0]}")
    if not np.array_equal(readings[0], readings[-1]):
        raise ValueError("either of two axes may count its links; save tx and rx side by side")
    return readings[0]


def _long(shape: Shape) -> Shape:
    """Axes of length 1 do not change the order, and MATLAB adds and drops them."""
    return tuple(n for n in shape if n != 1)
