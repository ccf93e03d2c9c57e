"""`sweep`: check the settings, claim the folder, and keep the devices and the disk busy."""

import collections
import importlib.metadata
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxspec.io.atomic import PathLike
from jaxspec.kernels.method import Method
from jaxspec.methods.registry import as_method
from jaxspec.model import validation as v
from jaxspec.scenarios.wireless_links import wireless
from jaxspec.sweeps.chunks import Chunk, Trials
from jaxspec.sweeps.engine import MAX_TRIALS, Engine, Scenario
from jaxspec.sweeps.folder import Folder
from jaxspec.sweeps.reading import Sweep, read, write_summary
from jaxspec.sweeps.schedule import default_chunk_size, own_chunks
from jaxspec.sweeps.settings import describe, grid_axes, grid_points

Methods = str | Method | Sequence[str | Method] | Mapping[str, str | Method]
Launched = tuple[Chunk, list[list[Array]]]


def sweep(
    folder: PathLike,
    methods: Methods,
    trials: int,
    grid: Mapping[str, Any] | None = None,
    *,
    seed: int = 0,
    scenario: Scenario = wireless,
    random_start: bool = False,
    chunk_size: int | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Sweep:
    """Run `methods` on `trials` channels at each point of `grid`, and save every trial's result.

    The same call resumes an interrupted sweep. It uses all local devices. After
    `jax.distributed.initialize`, call it in every process: each does its share and returns what is
    finished by then, without waiting for the others.

    Args:
        folder: new, empty, or from the same settings.
        methods: names or `Method`s, or a dict from your own labels to them.
        grid: for each setting of the scenario, a list of values or a single one.
        seed: trial `i` is channel `i` of `scenario(jax.random.key(seed), ...)`, at every point.
        scenario: called under `jit` as `scenario(key, trials, first_trial=..., **point)`, with
            `first_trial` and the floats traced. A trial must depend on its index, not its chunk.
        random_start: give `solve` a key for each trial.
        chunk_size: the trials that a device takes at once. It does not change the results.
        progress: called with the trials done and the trials to do, by this process in this run.
    """
    v.require_count("trials", trials)
    v.require_count("seed", seed, least=0)
    for name, count in {"trials": trials, "seed": seed}.items():
        if count > MAX_TRIALS:
            raise ValueError(f"{name} is {count}; use at most {MAX_TRIALS}")
    if chunk_size is not None:
        v.require_count("chunk_size", chunk_size)
    trials, labelled = int(trials), _labelled(methods)
    axes = grid_axes(scenario, {} if grid is None else grid)
    points = grid_points(axes)
    engine = Engine(scenario, tuple(labelled.values()), int(seed), bool(random_start))
    shapes = [engine.inspect(point) for point in points]
    sizes = [min(int(chunk_size or default_chunk_size(trials, s)), trials) for s in shapes]
    settings = {
        "trials": trials,
        "seed": engine.seed,
        "grid": axes,
        "methods": describe(labelled),
        "scenario": describe(scenario),
        "random_start": engine.random_start,
        "precision": jnp.result_type(float).name,
        "threefry_partitionable": jax.config.values.get("jax_threefry_partitionable", True),
        "jaxspec": importlib.metadata.version("jaxspec-spectrum"),
    }
    store = Folder.claim(folder, settings)
    todo = [own_chunks(p, trials, size, store.missing(p)) for p, size in enumerate(sizes)]

    def launch_all() -> Iterator[Launched]:
        devices = jax.local_device_count()
        for p, chunks in enumerate(todo):
            for index in range(0, len(chunks), devices):
                group = chunks[index : index + devices]
                results = engine.launch(points[p], [c.start for c in group], sizes[p])
                files = [store.new_chunk(p, c.start, c.stop) for c in group]
                yield from zip(files, results, strict=True)

    done, total = 0, sum(len(chunk) for chunks in todo for chunk in chunks)
    report = progress or (lambda done, total: None)
    report(done, total)
    for chunk in _save_all(launch_all()):
        done += chunk.stop - chunk.first
        report(done, total)
    return conclude(folder)


def conclude(folder: PathLike) -> Sweep:
    """Read the folder, and write its summary if no trial is missing."""
    result = read(folder)
    if result.complete:
        Folder.open(folder).remove_partial_chunks()
        write_summary(result)
    return result


def _save_all(launched: Iterator[Launched]) -> Iterator[Chunk]:
    """Save each chunk in a thread, while the devices are already on the next ones."""
    devices = jax.local_device_count()
    saving: collections.deque[Future[Chunk]] = collections.deque()
    with ThreadPoolExecutor(devices) as writers:
        for chunk, results in launched:
            saving.append(writers.submit(_save, chunk, results))
            if len(saving) > devices:  # Waiting here is what keeps the memory flat.
                yield saving.popleft().result()
        yield from (future.result() for future in saving)


def _save(chunk: Chunk, results: list[list[Array]]) -> Chunk:
    trial = np.arange(chunk.first, chunk.stop)
    chunk.write([Trials(trial, *(np.asarray(x)[: len(trial)] for x in own)) for own in results])
    return chunk


def _labelled(methods: Methods) -> dict[str, Method]:
    if isinstance(methods, Mapping):
        pairs = [(str(label), method) for label, method in methods.items()]
    else:
        listed = [methods] if isinstance(methods, str | Method) else methods
        pairs = [(m if isinstance(m, str) else type(m).__name__, m) for m in listed]
    labelled = {label: as_method(method) for label, method in pairs}
    if not pairs or len(labelled) < len(pairs):
        raise ValueError(
            f"methods are labelled {[label for label, _ in pairs]}; list one or more, each once, "
            "or pass a dict from your own labels to methods"
        )
    return labelled
