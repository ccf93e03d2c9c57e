"""The file of one chunk: consecutive trials of one grid point, for every method."""

import contextlib
import errno
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxspec.io.atomic import atomic_write, sync_folder
from jaxspec.model.solution import Status, missed_targets
from jaxspec.sweeps.moments import Moments, Totals

NATS_PER_BIT = np.log(2)
_FIELDS = ("rates_bits", "sum_rate_bits", "objective", "status", "steps")


class Trials(NamedTuple):
    """One method's results, a row for each trial. The fields are those of `Solution`, in nats."""

    trial: Int[np.ndarray, " trials"]
    rates: Float[np.ndarray, "trials K"]
    sum_rate: Float[np.ndarray, " trials"]
    objective: Float[np.ndarray, " trials"]
    status: Int[np.ndarray, " trials"]
    steps: Int[np.ndarray, " trials"]


class DamagedChunk(ValueError):
    """The file is not as it was written."""


class Chunk(NamedTuple):
    """A file with the trials `first <= trial < stop`. Earlier files hold its first `repeated`."""

    path: Path
    sweep_id: str
    first: int
    stop: int
    repeated: int = 0

    def write(
        self,
        methods: Sequence[Trials],
        powers: Sequence[np.ndarray] = (),
        scores: Sequence[np.ndarray] = (),
    ) -> None:
        stacked = Trials(*map(np.stack, zip(*methods, strict=True)))
        arrays = {
            "rates_bits": stacked.rates / float(NATS_PER_BIT),
            "sum_rate_bits": stacked.sum_rate / float(NATS_PER_BIT),
            "objective": stacked.objective,
            "status": stacked.status.astype(np.int8),
            "steps": stacked.steps.astype(np.int32),
        }
        if scores:
            arrays["score"] = np.stack(scores)
        totals = _totals(arrays, 0)
        arrays["moments_bits"] = np.array([*totals.sum_rate, totals.converged, totals.steps])
        arrays["objective_moments"] = np.array(totals.objective)
        arrays["missed"] = totals.missed
        if powers:
            arrays["power"] = np.stack(powers)
        if not self.path.parent.is_dir():
            self.path.parent.mkdir(exist_ok=True)
            sync_folder(self.path.parent.parent)
        with atomic_write(self.path) as file:
            np.savez(file, sweep_id=self.sweep_id, **arrays)  # type: ignore[arg-type]

    @property
    def trials(self) -> Int[np.ndarray, " trials"]:
        """The indices of the trials that no earlier file holds."""
        return np.arange(self.first + self.repeated, self.stop)

    def read(self, method: int) -> Trials:
        rates, sum_rate, *rest = self._rows(method, _FIELDS)
        return Trials(self.trials, rates * NATS_PER_BIT, sum_rate * NATS_PER_BIT, *rest)

    def power(self, method: int) -> Float[np.ndarray, "trials N K"]:
        return self._rows(method, ["power"])[0]

    def totals(self) -> Totals:
        """Where the chunk stores them, this reads only a few bytes."""
        with self._open() as arrays:
            if self.repeated or "missed" not in arrays or "score" in arrays:
                names = (name for name in (*_FIELDS[1:], "score") if name in arrays)
                return _totals({name: arrays[name] for name in names}, self.repeated)
            *sum_rate, converged, steps = arrays["moments_bits"]
            objective = Moments(*arrays["objective_moments"])
            return Totals.empty(len(converged))._replace(
                sum_rate=Moments(*sum_rate),
                objective=objective,
                converged=converged,
                steps=steps,
                missed=arrays["missed"],
            )

    def verify(self, has_power: bool) -> None:
        """Read every byte against the file's checksums. Raises `DamagedChunk`."""
        with self._open() as arrays:
            assert arrays.zip is not None
            if broken := arrays.zip.testzip():
                raise zipfile.BadZipFile(f"{broken} fails its checksum")
            if lost := {*_FIELDS, "moments_bits", *["power"] * has_power} - set(arrays):
                raise zipfile.BadZipFile(f"it lacks {min(lost)}")

    def _rows(self, method: int, names: Sequence[str]) -> list[np.ndarray]:
        with self._open() as arrays:  # A view would keep every method.
            return [arrays[name][method, self.repeated :].copy() for name in names]

    @contextlib.contextmanager
    def _open(self) -> Iterator[np.lib.npyio.NpzFile]:
        try:
            with self.path.open("rb") as file, np.lib.npyio.NpzFile(file) as arrays:
                found = arrays["sweep_id"], arrays["status"].shape[1]
                if found == (self.sweep_id, self.stop - self.first):
                    yield arrays
                    return
        except Exception as error:  # Bytes out of place can fail in any of the parsers.
            from_disk = isinstance(error, OSError) and error.errno not in (None, errno.EINVAL)
            if from_disk or isinstance(error, MemoryError):
                raise
            raise DamagedChunk(
                f"{self.path} is damaged, or from another sweep ({error}); run the sweep again, "
                "which computes its trials anew"
            ) from None
        raise ValueError(
            f"{self.path} is damaged, or from another sweep (it holds other trials); remove it, "
            "and run the sweep again to fill the gap"
        )


def _totals(arrays: Mapping[str, np.ndarray], skip: int) -> Totals:
    sum_rate, objective, status, steps = (arrays[name][:, skip:] for name in _FIELDS[1:])
    valid = (status <= Status.MAX_STEPS) & np.isfinite(sum_rate) & ~np.isnan(objective)
    score = arrays.get("score", arrays["objective"])[:, skip:]
    return Totals(
        sum_rate=Moments.of(sum_rate, valid),
        objective=Moments.of(objective, valid),
        score=Moments.of(score, valid & ("score" in arrays)),
        converged=(status == Status.CONVERGED).sum(1),
        steps=steps.sum(1, dtype=float, where=valid),
        missed=missed_targets(status).sum(1),
    )
