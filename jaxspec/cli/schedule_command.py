"""`jaxspec schedule`: allocate power slot by slot, and save and draw the schedule."""

import dataclasses
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from jaxspec import __version__
from jaxspec.cli.channels import File, ScenarioOptions, get_channels, require_source
from jaxspec.cli.display import complain, counted, say
from jaxspec.cli.goals import EFFICIENCY, score_in_words
from jaxspec.cli.options import FileOptions, option
from jaxspec.cli.outputs import require_outputs

if TYPE_CHECKING:
    import jaxspec as js
    from jaxspec.io.assembling import Reading

# The settings that a continued run is free to change, and those that pick its channels in time.
_OF_ONE_RUN = ("slots", "jaxspec", "max_size", "power_unit")
_OF_TIME = ("file", "variable", "seed", "trials")
_CHECKED_BY_SCHEDULE = ("goal", "memory")


def schedule(
    file: File = None,
    *,
    slots: Annotated[
        int | None, option("N", "Repeat each channel. Without it, the last batch axis is time.")
    ] = None,
    goal: Annotated[
        str, option("NAME", "Of the mean rates: max-min, sum-rate, 'AlphaFair(2)' and others.")
    ] = "proportional-fair",
    method: Annotated[str, option("NAME", "Each slot's solver, such as fplinq.")] = "auto",
    changes: Annotated[
        list[str] | None, option("SETTING=VALUE", "Change the method: effort=4.", "--set")
    ] = None,
    memory: Annotated[
        float | None, option("FACTOR", "Steer by an exponential mean: 0.99. Default: all slots.")
    ] = None,
    state: Annotated[Path | None, option("FILE", "Go on from this saved schedule.")] = None,
    out: Annotated[Path | None, option("FILE", "Save as .npz, .mat or .h5.")] = None,
    plot: Annotated[Path | None, option("FILE", "Draw the slots as .png, .pdf or .svg.")] = None,
    channel: Annotated[int, option("INDEX", "The network to draw, counted from 0.")] = 0,
    source: FileOptions,
    scenario: ScenarioOptions,
) -> None:
    """Allocate power slot by slot, so that the mean rates maximise a goal."""
    require_source(file, scenario)
    _require_settings(slots, goal, memory)
    from jaxspec.runtime import configure

    configure()
    import jaxspec as js
    from jaxspec.cli.method_settings import configured
    from jaxspec.goals.names import as_goal, name_of
    from jaxspec.io.archive import MAX_SIZE
    from jaxspec.io.atomic import atomic_write
    from jaxspec.io.saving import ARRAY_SUFFIXES
    from jaxspec.io.schedules import read_schedule

    require_outputs(file, out, plot, ARRAY_SUFFIXES)
    aim, chosen = as_goal(goal, "--goal"), configured(method, changes or ())
    earlier, before = read_schedule(state, source.max_size or MAX_SIZE) if state else (None, {})
    reading, settings = get_channels(file, source, scenario)
    settings |= {"goal": name_of(aim), "method": method, "set": changes, "memory": memory}
    settings |= {"slots": slots, "jaxspec": __version__}
    networks = _say_what_is_time(reading.problem.batch_shape, slots)
    if not 0 <= channel < networks:
        raise ValueError(f"--channel is {channel}; use an index from 0 to {networks - 1}")
    if "jaxspec" in before:  # A schedule saved from Python has no flags.
        _warn_of_changes(f"{state}", before, settings)

    found = js.schedule(
        reading.problem, slots, goal=aim, method=chosen, memory=memory, state=earlier, progress=True
    )
    once = reading.problem if slots else reading.problem[..., 0]
    _show(method, found, aim, reading._replace(problem=once))

    # The picture comes first, so that if it fails no file has changed.
    if plot is not None:
        from jaxspec.cli.plot import draw_schedule

        name = settings.get("file") or settings["scenario"]
        title = f"{name}, network {channel}, {method}, {found.goal}"
        picture = draw_schedule(found, channel, title, reading, plot.suffix.lower())
        with atomic_write(plot) as image:
            image.write(picture)
        say(f"Drew network {channel} in {plot}")
    if out is not None:
        unit, numbers = reading.power_unit, reading.tone_numbers
        js.save(out, found, settings=settings, power_unit=unit, tone_numbers=numbers)
        say(f"Saved {out}")
    else:
        say("To keep the schedule, pass --out schedule.npz")


def _require_settings(slots: int | None, goal: str, memory: float | None) -> None:
    if slots is not None and slots < 1:
        raise ValueError(f"--slots is {slots}; use a whole number that is 1 or more")
    if memory is not None and not 0 < memory < 1:
        raise ValueError(f"--memory is {memory:g}; use a number between 0 and 1, such as 0.99")
    if goal.strip().lower() == EFFICIENCY:
        raise ValueError(
            f"--goal {EFFICIENCY} is no concave goal of the mean rates, so it cannot be scheduled; "
            "use jaxspec solve"
        )


def _say_what_is_time(batch: tuple[int, ...], slots: int | None) -> int:
    """Return the number of networks. Channels taken for slots by mistake should be noticed."""
    if slots is not None:
        say(f"Each channel repeats for {counted(slots, 'slot')}")
        return math.prod(batch)
    if not batch:
        raise ValueError("there is one channel, and no batch axis to take as time; pass --slots")
    networks = math.prod(batch[:-1])
    say(
        f"The last batch axis is time: {counted(networks, 'network')} over "
        f"{counted(batch[-1], 'slot')} (--slots repeats each channel instead)"
    )
    return networks


def _warn_of_changes(path: str, before: Mapping[str, Any], settings: Mapping[str, Any]) -> None:
    """A forgotten flag would otherwise go on with another method, or on other channels."""
    now = json.loads(json.dumps(settings))
    free = {*_OF_ONE_RUN, *_CHECKED_BY_SCHEDULE, *(() if settings["slots"] else _OF_TIME)}
    changed = [
        f"{name} was {json.dumps(before.get(name))} and is now {json.dumps(now.get(name))}"
        for name in {**before, **now}
        if name not in free and before.get(name) != now.get(name)
    ]
    if changed:
        complain(
            "warning",
            f"{path} had other settings: {'; '.join(changed)}; repeat its flags to go on unchanged",
        )


def _show(method: str, found: "js.Schedule", goal: "js.Goal", reading: "Reading") -> None:
    """`reading` has one channel for each network."""
    import numpy as np

    from jaxspec import Status
    from jaxspec.cli import report
    from jaxspec.studies.figures import rate_unit

    flat: Any = {name: np.ravel(getattr(found, name)) for name in ("objective", "status")}
    rates = np.reshape(found.mean_rates, (len(flat["status"]), -1))
    unit, total = rate_unit(reading.symbol_rate), rates.sum(1).mean()
    slots, new = int(found.state.slots.max()), found.rates.shape[-2]
    found = dataclasses.replace(found, **flat)
    line = f"{method} over {counted(slots, 'slot')}" + f", {new:,} of them new" * (new < slots)
    line += f": {'mean ' * (len(rates) > 1)}sum-rate {unit.show(total)} {unit.name}"
    if not goal.is_linear or reading.problem.weights is not None:
        line += f"; {score_in_words(goal, found, reading)}"
    say(line)
    if rates.shape[1] <= report.MOST_LISTED:
        listed = ", ".join(unit.show(rate, beside=total) for rate in rates.mean(0))
        say(f"Each user's mean rate: {listed} {unit.name}")
    if reading.problem.min_rate is not None:
        say(report.targets_in_words(flat["status"], "network"))
    messages = {
        Status.NOT_FINITE: "the goal is not finite, as when a user has had no rate yet; run more "
        "slots, or give a user who cannot send the weight 0",
        Status.TARGETS_MISSED: "a mean rate is below its min_rate; run more slots, or lower the "
        "targets",
    }
    report.warn_of_status({method: found}, "network", messages)
