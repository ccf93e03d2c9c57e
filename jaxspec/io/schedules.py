"""A `Schedule` as the variables of a file, and `load_schedule`."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from jaxspec.io.archive import MAX_SIZE, SCHEDULE_VERSION, Archive, Limit, naming
from jaxspec.io.atomic import PathLike
from jaxspec.io.binary import open_archive
from jaxspec.io.results import parse_settings
from jaxspec.model.axes import Shape
from jaxspec.model.describing import BITS_PER_NAT
from jaxspec.model.schedule import Policy, Schedule, SchedulerState
from jaxspec.model.solution import Status

_STATE = "state_"
# Each array's axes after the batch. Rates stay in nats, so that they come back to the last bit.
_AXES = {
    "power": ("slot", "tone", "user"),
    "rates": ("slot", "user"),
    "mean_rates": ("user",),
    "objective": (),
    "status": (),
    "state_slots": (),
    "state_total": ("user",),
    "state_squares": ("user",),
    "state_total_alone": ("user",),
    "state_discounted": ("user",),
    "state_window": (),
    "state_log_weights": ("user",),
    "state_recent_power": ("recent", "tone", "user"),
    "state_recent_rates": ("recent", "user"),
    "state_status": (),
}
#: What a file holds, beside its format, its settings and the tones' numbers.
VARIABLES = {*_AXES, "mean_rates_bits", "goal", "state_policy", "batch_rank"}
_STATUSES = ("status", "state_status")
_MOST_AXES = 32


def schedule_contents(schedule: Schedule) -> dict[str, Any]:
    """All that a file of `schedule` holds, but its settings."""
    state = {_STATE + name: x for name, x in schedule.state._asdict().items()}
    arrays = {name: x for name, x in vars(schedule).items() if name in _AXES} | state
    return {name: np.asarray(x) for name, x in arrays.items()} | {
        "mean_rates_bits": np.asarray(schedule.mean_rates, float) * BITS_PER_NAT,
        "goal": schedule.goal,
        "state_policy": str(np.asarray(schedule.state.policy)),
        "batch_rank": np.ndim(schedule.status),
        "format": "jaxspec-schedule",
        "format_version": SCHEDULE_VERSION,
    }


def load_schedule(path: PathLike, *, max_size: float | str = MAX_SIZE) -> Schedule:
    """Read what `save` or `jaxspec schedule` wrote, as a `Schedule` of NumPy arrays.

    Pass it to `jaxspec.schedule` as `state=` to go on from there.

    Args:
        max_size: refuse a file that declares more than this many bytes.
    """
    return read_schedule(path, max_size)[0]


def read_schedule(path: PathLike, max_size: float | str) -> tuple[Schedule, dict[str, Any]]:
    """`load_schedule`, with the settings that made it."""
    path = Path(path)
    with naming(path), open_archive(path, Limit(max_size)) as archive:
        own = None if archive is None else archive.own_format()
        if archive is None or own != "schedule":
            reader = {"problem": "jaxspec.load", "result": "jaxspec.io.load_result"}.get(str(own))
            held = f"a {own}, which {reader} reads, and " if reader else ""
            raise ValueError(
                f"it holds {held}no schedule; pass a file that `jaxspec schedule --out` or "
                "save(path, schedule) wrote"
            )
        arrays = _arrays(archive)
        if (goal := archive.text("goal")) is None:
            raise ValueError("the variable goal is missing; save the schedule again")
        settings = parse_settings(archive.text("settings"))
        # The command's flags say the same, and a file may have nothing else.
        flags = settings if "jaxspec" in settings else {}
        stated = parse_settings(archive.text("state_policy")) or flags
        try:
            method = (stated["method"], *(stated.get("set") or ())) if stated.get("method") else ()
            memory = float(stated.get("memory", math.nan) or 1)
        except (TypeError, ValueError):
            raise ValueError("state_policy is not the JSON that jaxspec writes; clear it") from None
        state = {name: arrays.pop(_STATE + name) for name in SchedulerState._fields[:-1]}
        state["policy"] = Policy(goal, tuple(map(str, method)), memory)
        return Schedule(**arrays, goal=goal, state=SchedulerState(**state)), settings


def _arrays(archive: Archive) -> dict[str, Any]:
    stored = {name: archive.array(name) for name in _AXES}
    rank, power = max(archive.whole_numbers("batch_rank"), default=-1), stored["power"]
    if not (0 <= rank <= _MOST_AXES and power.size):
        raise ValueError(f"batch_rank is {rank}, which does not fit power {power.shape}")
    # MATLAB drops last axes of length 1.
    *batch, slots, tones, users = (power.shape + (1,) * (rank + 3))[: rank + 3]
    recent = max(stored["state_recent_rates"].size // (math.prod(batch) * users), 1)
    sizes = {"slot": slots, "tone": tones, "user": users, "recent": recent}
    arrays = {}
    for name, values in stored.items():
        shape = (*batch, *(sizes[axis] for axis in _AXES[name]))
        if _long_axes(values.shape) != _long_axes(shape):
            raise ValueError(f"{name} {values.shape} does not fit power {power.shape}")
        if values.dtype.kind == "c":
            raise ValueError(f"{name} is complex; a schedule holds real numbers")
        arrays[name] = values.reshape(shape)
    for name in _STATUSES:
        if not np.isin(arrays[name], list(Status)).all():
            raise ValueError(f"{name} must hold the numbers of Status, 0 to {max(Status):d}")
        arrays[name] = arrays[name].astype(np.int32)
    counts = set(archive.whole_numbers("state_slots"))
    if len(counts) > 1 or not slots <= min(counts) < 2**53:
        raise ValueError(f"state_slots must be one count for all networks, {slots} or more")
    return arrays | {"state_slots": arrays["state_slots"].astype(np.int64)}


def _long_axes(shape: Shape) -> list[int]:
    return [length for length in shape if length != 1]
