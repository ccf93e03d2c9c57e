"""Run the library over many channels, with progress shown."""

import contextlib
import threading
from collections.abc import Iterator

import jax
import numpy as np

import jaxspec as js
from jaxspec.batching.eager import reporting_to
from jaxspec.cli.display import progress


def flatten(problem: js.Problem) -> js.Problem:
    """`problem` on the host, with one batch axis."""
    rank = len(problem.batch_shape)
    return jax.tree.map(lambda x: np.asarray(x).reshape(-1, *x.shape[rank:]), problem)


@contextlib.contextmanager
def watched(label: str, channels: int) -> Iterator[None]:
    """Show the progress of the `solve` or `check` that runs within this."""
    lock = threading.Lock()
    with progress(label, channels) as advance:

        def advance_in_turn(count: int) -> None:
            with lock:
                advance(count)

        with reporting_to(advance_in_turn):
            yield


def certify_each(problem: js.Problem, power: np.ndarray, **limits: float) -> js.Certificate:
    parts = []
    with progress("certify", len(power)) as advance:
        for i in range(len(power)):
            parts.append(js.certify(problem[i : i + 1], power[i : i + 1], **limits))
            advance(1)
    return jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)
