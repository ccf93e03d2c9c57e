"""`save`: a problem, a solution or a schedule to a file, whole or not at all."""

import io
import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np
import scipy
from jaxtyping import ArrayLike

from jaxspec.io.archive import FORMAT_VERSION
from jaxspec.io.atomic import PathLike, atomic_write, require_writable
from jaxspec.io.result_rows import write_rows
from jaxspec.io.results import FIELDS, TONE_NUMBER, as_tone_numbers, constraint_values
from jaxspec.io.schedules import schedule_contents
from jaxspec.model import validation as v
from jaxspec.model.constraints import constraints_of
from jaxspec.model.describing import BITS_PER_NAT
from jaxspec.model.problem import Problem, broadcast_problem, fields_of, require_problem
from jaxspec.model.schedule import Schedule
from jaxspec.model.solution import Solution
from jaxspec.model.tensors import on_host

if TYPE_CHECKING:
    from jaxspec.bounds.certificate import Certificate

ARRAY_SUFFIXES = (".npz", ".mat", ".h5", ".hdf5")
RESULT_SUFFIXES = (*ARRAY_SUFFIXES, ".csv", ".tsv")

Contents = dict[str, Any]


def save(
    path: PathLike,
    content: Problem | Solution | Schedule,
    *,
    power_unit: str | None = None,
    settings: Mapping[str, Any] | None = None,
    certificate: "Certificate | None" = None,
    tone_numbers: ArrayLike | Sequence[int] | None = None,
    problem: Problem | None = None,
) -> None:
    """Save as .npz, .mat or .h5, and a solution, JAX's or PyTorch's, also as .csv or .tsv.

    An existing file is replaced only once the new one is complete. `load` reads a problem back,
    `jaxspec.io.load_result` a solution, and `jaxspec.io.load_schedule` a schedule. A solution's
    goal, if it is not the sum-rate, is named in `settings`.

    Args:
        power_unit: "W" if the powers are watts. Flags with units can then be applied to the file.
        settings: for a solution or a schedule, how it was made: anything that JSON can hold.
        certificate: for a solution, what `certify` proved about it.
        tone_numbers: your own number for each tone, such as `jaxspec.io.load_tone_numbers` gives.
        problem: for a solution, what it solves. Its constraints are saved too.
    """
    if power_unit not in (None, "W"):
        raise ValueError(f"power_unit is {power_unit!r}; use 'W' for watts, or leave it out")
    content, tone_numbers = on_host(content), on_host(tone_numbers)
    if v.is_traced(content):
        raise TypeError("save needs values, so it cannot run under jit, vmap or grad")
    if not isinstance(content, Problem | Solution | Schedule):
        raise TypeError(
            f"content is a {type(content).__name__}; call save(path, problem) or "
            "save(path, solution), or pass a Schedule"
        )
    numbers = None
    if tone_numbers is not None:
        tones = content.tones if isinstance(content, Problem) else content.power.shape[-2]
        numbers = as_tone_numbers("tone_numbers", tone_numbers, tones)
    noted = {**(settings or {}), **({"power_unit": power_unit} if power_unit else {})}
    if isinstance(content, Schedule):
        if certificate is not None or problem is not None:
            raise ValueError("certificate and problem belong to a solution; leave them out")
        _save_schedule(path, content, noted, numbers)
    elif isinstance(content, Solution):
        extras = certificate_fields(certificate) if certificate else {}
        save_result(path, content, noted, extras, numbers, problem)
    elif settings is not None or certificate is not None or problem is not None:
        raise ValueError("settings, certificate and problem belong to a solution; leave them out")
    else:
        suffix = require_output(path, ARRAY_SUFFIXES)
        contents: Contents = {n: np.asarray(x) for n, x in fields_of(content).items()}
        # MATLAB drops last axes of length 1, and with them the sign of where the batch ends.
        contents |= {"format": "jaxspec-problem", "batch_rank": len(content.batch_shape)}
        contents["format_version"] = FORMAT_VERSION
        stated = {"power_unit": power_unit, TONE_NUMBER: numbers}
        _write(path, suffix, contents | {n: x for n, x in stated.items() if x is not None})


def save_result(
    path: PathLike,
    solution: Solution,
    settings: Mapping[str, Any],
    extras: Contents,
    tone_numbers: np.ndarray | None = None,
    problem: Problem | None = None,
) -> None:
    """`extras` are further `results.FIELDS`, each with one value a channel."""
    suffix = require_output(path, RESULT_SUFFIXES)
    *batch, tones, users = solution.power.shape
    per_channel = {
        "sum_rate_bits": np.asarray(solution.sum_rate, float) * BITS_PER_NAT,
        "status": solution.status,
        "steps": solution.steps,
    }
    if not np.allclose(solution.objective, solution.sum_rate, rtol=1e-5, atol=0, equal_nan=True):
        per_channel["objective"] = solution.objective
    if hasattr(solution.info, "fdma_bound"):
        per_channel["fdma_bound_bits"] = np.asarray(solution.info.fdma_bound, float) * BITS_PER_NAT
        per_channel["proven_optimal"] = solution.info.proven_optimal
    contents: Contents = {
        "power": np.asarray(solution.power).reshape(-1, tones, users),
        "rates_bits": np.asarray(solution.rates, float).reshape(-1, users) * BITS_PER_NAT,
    }
    for name, values in (per_channel | extras).items():
        if np.size(values) != math.prod(batch):
            raise ValueError(f"{name} has shape {np.shape(values)}, but the batch is {(*batch,)}")
        contents[name] = np.ravel(np.asarray(values))
    if tone_numbers is not None:
        contents[TONE_NUMBER] = tone_numbers
    if hasattr(solution.info, "bits"):
        contents["bits"] = np.asarray(solution.info.bits, int).reshape(-1, tones, users)
    if problem is not None:
        contents |= _constraint_fields(problem, solution)
    if solution.goal not in (None, "sum-rate"):
        settings = {"goal": solution.goal, **settings}
    contents["settings"] = json.dumps({"batch_shape": batch, **settings}, default=_as_json)
    _write(path, suffix, contents | {"format": "jaxspec-result", "format_version": FORMAT_VERSION})


def _save_schedule(
    path: PathLike, schedule: Schedule, settings: Mapping[str, Any], tone_numbers: np.ndarray | None
) -> None:
    suffix = require_output(path, ARRAY_SUFFIXES)
    contents = schedule_contents(schedule) | {"settings": json.dumps(settings, default=_as_json)}
    _write(path, suffix, contents | ({} if tone_numbers is None else {TONE_NUMBER: tone_numbers}))


def _constraint_fields(problem: Problem, solution: Solution) -> Contents:
    require_problem(problem)
    batch, shape = solution.power.shape[:-2], problem.noise.shape
    if shape[-2:] != solution.power.shape[-2:] or batch != v.common_batch(
        problem=problem.batch_shape, solution=batch
    ):
        raise ValueError(
            f"problem has shape {shape}, but the power {solution.power.shape}; pass the problem "
            "that was solved"
        )
    whole = broadcast_problem(problem, batch) if constraints_of(problem) else problem
    return {
        name: x.reshape(-1, *x.shape[len(batch) :]) if "batch" in FIELDS[name].axes else x
        for name, x in constraint_values(whole).items()
    }


def certificate_fields(certificate: "Certificate") -> Contents:
    return {
        "upper_bound_bits": certificate.upper_bound * BITS_PER_NAT,
        "rel_gap": certificate.rel_gap,
        "certificate_outcome": certificate.outcome,
    }


def require_output(path: PathLike, suffixes: tuple[str, ...]) -> str:
    """Check that `path` can be written in one of these formats, and return its suffix."""
    if (suffix := Path(path).suffix.lower()) not in suffixes:
        raise ValueError(f"cannot write {path}: end its name with one of {', '.join(suffixes)}")
    require_writable(path)
    return suffix


def _write(path: PathLike, suffix: str, contents: Contents) -> None:
    with atomic_write(path) as file:
        if suffix == ".npz":
            np.savez(file, **contents)
        elif suffix == ".mat":
            if max(np.asarray(x).nbytes for x in contents.values()) >= 2**31:
                raise ValueError(f"cannot write {path}: .mat holds 2 GB an array; use .h5 or .npz")
            scipy.io.savemat(file, contents, oned_as="column" if "power" in contents else "row")
        elif suffix in (".csv", ".tsv"):
            write_rows(file, contents, "," if suffix == ".csv" else "\t")
        else:
            # Built in memory, since HDF5 does not survive a write that fails.
            with h5py.File(image := io.BytesIO(), "w") as hdf5:
                hdf5.update(contents)
            file.write(image.getbuffer())


def _as_json(value: object) -> object:
    if hasattr(value := on_host(value), "__array__"):
        return np.asarray(value).tolist()
    return getattr(value, "__name__", None) or str(value)
