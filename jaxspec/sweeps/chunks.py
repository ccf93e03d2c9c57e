"""The file of one chunk: consecutive trials of one grid point, for every method."""

import contextlib
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxspec.io.atomic import atomic_write
from jaxspec.model.solution import Status
from jaxspec.sweeps.moments import Moments

NATS_PER_BIT = np.log(2)


class Trials(NamedTuple):
    """One method's results, a row for each trial. The fields are those of `Solution`, in nats."""

    trial: Int[np.ndarray, " trials"]
    rates: Float[np.ndarray, "trials K"]
    sum_rate: Float[np.ndarray, " trials"]
    objective: Float[np.ndarray, " trials"]
    status: Int[np.ndarray, " trials"]
    steps: Int[np.ndarray, " trials"]


class Chunk(NamedTuple):
    """A file with the trials `first <= trial < stop`. Earlier files hold its first `repeated`."""

    path: Path
    sweep_id: str
    first: int
    stop: int
    repeated: int = 0

    def write(self, methods: Sequence[Trials]) -> None:
        stacked = Trials(*map(np.stack, zip(*methods, strict=True)))
        arrays = {
            "rates_bits": stacked.rates / float(NATS_PER_BIT),
            "sum_rate_bits": stacked.sum_rate / float(NATS_PER_BIT),
            "objective": stacked.objective,
            "status": stacked.status.astype(np.int8),
            "steps": stacked.steps.astype(np.int32),
        }
        moments = np.array(_moments(arrays, 0))
        with atomic_write(self.path) as file:
            np.savez(file, sweep_id=self.sweep_id, moments_bits=moments, **arrays)  # type: ignore[arg-type]

    def read(self, method: int) -> Trials:
        with self._open() as arrays:
            rates, sum_rate, *rest = (
                arrays[name][method, self.repeated :].copy()  # A view would keep every method.
                for name in ("rates_bits", "sum_rate_bits", "objective", "status", "steps")
            )
        trial = np.arange(self.first + self.repeated, self.stop)
        return Trials(trial, rates * NATS_PER_BIT, sum_rate * NATS_PER_BIT, *rest)

    def moments(self) -> Moments:
        """In bits. They are stored, so a summary reads a few bytes of each file."""
        with self._open() as arrays:
            if self.repeated:
                return _moments(arrays, self.repeated)
            return Moments(*arrays["moments_bits"])

    @contextlib.contextmanager
    def _open(self) -> Iterator[Mapping[str, np.ndarray]]:
        try:
            with self.path.open("rb") as file, np.lib.npyio.NpzFile(file) as arrays:
                trials = arrays["moments_bits"][0, 0]
                if arrays["sweep_id"] != self.sweep_id or trials != self.stop - self.first:
                    raise ValueError("it holds other trials")
                yield arrays
        except (zipfile.BadZipFile, EOFError, KeyError, ValueError) as error:
            raise ValueError(
                f"{self.path} is damaged, or from another sweep ({error}); remove it, and run "
                "the sweep again to fill the gap"
            ) from None


def _moments(arrays: Mapping[str, np.ndarray], skip: int) -> Moments:
    values = arrays["sum_rate_bits"][:, skip:].astype(float)
    mean = values.mean(1)
    return Moments(
        np.full_like(mean, values.shape[1]),
        mean,
        ((values - mean[:, None]) ** 2).sum(1),
        (arrays["status"][:, skip:] == Status.CONVERGED).sum(1),
        arrays["steps"][:, skip:].sum(1, dtype=float),
    )
