"""Compute saved trials again, so that one folder never mixes two algorithms or two sets of data.

Neither a version number nor a fingerprint shows every change, but the results do.
"""

from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float

from jaxspec.sweeps import schedule
from jaxspec.sweeps.chunks import DamagedChunk, Trials
from jaxspec.sweeps.engine import Engine
from jaxspec.sweeps.folder import Folder

Values = Float[np.ndarray, "trials 2"]

# The relative difference that rounding makes in a result.
_ROUNDING = {"float64": 1e-6, "float32": 1e-3}
# On another machine, rounding may tip a search into another answer: on up to this share of the
# trials, and by up to this share of their total. Between two JAXes, `priced` moved 1 in 400 by 3%.
_TIPPED, _MOVED = 0.02, 1e-3


def require_reproduced(
    store: Folder, engine: Engine, sizes: Sequence[int], devices: list[jax.Device]
) -> None:
    """Raise unless the first undamaged chunk of each point comes out as it was saved."""

    def compare(point: int) -> None:
        if not (saved := _first_chunk(store, point)):
            return
        size, trials = sizes[point], range(saved[0].trial[0], saved[0].trial[-1] + 1)
        parts = (trials[first : first + size] for first in range(0, len(trials), size))
        runs = [engine.run(store.points[point], part, size)[0] for part in parts]
        for label, was, *now in zip(engine.methods, saved, *runs, strict=True):
            before, after = _values(was), np.concatenate([_values(x) for x in now])
            if count := _count_differing(before, after, _ROUNDING[store.settings["precision"]]):
                raise ValueError(
                    f"{store.path} holds trials that no longer come out the same: {count:,} of "
                    f"{len(trials):,} with {label} at point {point}. jaxspec, a library or a file "
                    "that the sweep reads has changed since jaxspec "
                    f"{store.settings['jaxspec']} saved them; restore that, or name another "
                    "folder. jaxspec.sweeps.read and --show still read this one"
                )

    schedule.work_through(range(len(sizes)), compare, devices, finished=lambda point: None)


def _first_chunk(store: Folder, point: int) -> list[Trials]:
    """Each method's trials in it, or nothing if the point has no undamaged chunk."""
    for chunk in store.files(point):
        try:
            chunk.verify(store.has_powers)
            return [chunk.read(place) for place in range(len(store.settings["methods"]))]
        except (DamagedChunk, FileNotFoundError):  # Another process may have removed it.
            continue
    return []


def _values(trials: Trials) -> Values:
    return np.c_[trials.sum_rate, trials.objective].astype(float)


def _count_differing(before: Values, after: Values, tolerance: float) -> int:
    """The trials that differ, or zero if rounding explains them."""
    close = np.isclose(before, after, tolerance, 0, equal_nan=True)
    differs = ~close.all(1)
    moved = abs(np.where(close, 0, after) - np.where(close, 0, before)).sum(0)
    total = abs(before).sum(0, where=np.isfinite(before))
    is_rounding = differs.mean() <= _TIPPED and (moved <= _MOVED * total).all()
    return 0 if is_rounding else int(differs.sum())
