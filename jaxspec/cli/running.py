"""Run the library over many channels, with progress shown."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxspec as js
from jaxspec.batching.eager import reporting_to
from jaxspec.batching.progress import progress_bar


def flatten(problem: js.Problem) -> js.Problem:
    """`problem` on the host, with one batch axis."""
    rank = len(problem.batch_shape)
    return jax.tree.map(lambda x: np.asarray(x).reshape(-1, *x.shape[rank:]), problem)


@contextlib.contextmanager
def watched(label: str, channels: int) -> Iterator[None]:
    """Show the progress of the `solve` or `check` that runs within this."""
    with progress_bar(True, label, channels, transient=True) as bar, reporting_to(bar.advance):
        yield


def certify_each(problem: js.Problem, power: np.ndarray, **limits: Any) -> js.Certificate:
    parts = []
    with progress_bar(True, "certify", len(power), transient=True) as bar:
        for i in range(len(power)):
            parts.append(js.certify(problem[i : i + 1], power[i : i + 1], **limits))
            bar.advance()
    return jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)
