"""`jaxspec schedule`: allocate power slot by slot, and save and draw the schedule."""

import dataclasses
import json
import math
import shlex
from collections.abc import Container, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from jaxspec import __version__
from jaxspec.cli.channels import File, ScenarioOptions, get_channels, require_source
from jaxspec.cli.display import complain, counted, say
from jaxspec.cli.goals import EFFICIENCY, score_in_words
from jaxspec.cli.options import FileOptions, given, option
from jaxspec.cli.outputs import Force, require_outputs, require_own
from jaxspec.cli.scenario_table import show_setting
from jaxspec.model.fields import as_flag

if TYPE_CHECKING:
    import jaxspec as js
    from jaxspec.io.assembling import Reading

# The settings that a continued run need not repeat: ever, on another file, and if time moves on.
_FREE = ("slots", "jaxspec", "max_size", "power_unit", "goal", "method", "set", "memory")
_OF_ONE_FILE = ("axes", "header", "index_column", "ignore")
_OF_TIME = ("file", "variable", "seed", "trials")


def schedule(
    file: File = None,
    *,
    slots: Annotated[
        int | None, option("N", "Repeat each channel. Without it, the last batch axis is time.")
    ] = None,
    goal: Annotated[
        str | None,
        option("NAME", "Of the mean rates: max-min, 'AlphaFair(2)'. Default: proportional-fair."),
    ] = None,
    method: Annotated[
        str | None, option("NAME", "Each slot's solver, such as fplinq. Default: auto.")
    ] = None,
    changes: Annotated[
        list[str] | None, option("SETTING=VALUE", "Change the method: effort=4.", "--set")
    ] = None,
    memory: Annotated[
        float | None, option("FACTOR", "Steer by an exponential mean: 0.99. Default: all slots.")
    ] = None,
    state: Annotated[
        Path | None, option("FILE", "Go on from this schedule, with its goal, method and memory.")
    ] = None,
    out: Annotated[Path | None, option("FILE", "Save as .npz, .mat or .h5.")] = None,
    plot: Annotated[Path | None, option("FILE", "Draw the slots as .png, .pdf or .svg.")] = None,
    channel: Annotated[int, option("INDEX", "The network to draw, counted from 0.")] = 0,
    force: Force = False,
    source: FileOptions,
    scenario: ScenarioOptions,
) -> None:
    """Allocate power slot by slot, so that the mean rates maximise a goal."""
    require_source(file, scenario)
    _require_settings(slots, goal, None if state and memory == 1 else memory)
    from jaxspec.runtime import configure

    configure()
    import numpy as np

    import jaxspec as js
    from jaxspec.goals.names import as_goal, name_of
    from jaxspec.io.archive import MAX_SIZE
    from jaxspec.io.atomic import atomic_write
    from jaxspec.io.saving import ARRAY_SUFFIXES
    from jaxspec.io.schedules import read_schedule
    from jaxspec.methods.settings import configured
    from jaxspec.scheduling.policy import policy_of

    require_outputs(file, out, plot, ARRAY_SUFFIXES)
    earlier, before = read_schedule(state, source.max_size or MAX_SIZE) if state else (None, {})
    if changes and method is None:
        method, *had = (earlier and earlier.state.policy.method) or ("auto",)
        changes = [*had, *changes]
    chosen = None if method is None else configured(method, changes or ())
    aim = None if goal is None else as_goal(goal, "--goal")
    policy = policy_of(aim, chosen, memory, earlier.state if earlier else None)
    method, *changes = [method, *(changes or ())] if method else policy.method
    reading, settings = get_channels(file, source, scenario)
    settings |= {"goal": name_of(policy.goal), "method": method, "set": changes or None}
    settings |= {"memory": None if policy.memory == 1 else policy.memory}
    settings |= {"slots": slots, "jaxspec": __version__}
    networks = _say_what_is_time(reading.problem.batch_shape, slots)
    if not 0 <= channel < networks:
        raise ValueError(f"--channel is {channel}; use an index from 0 to {networks - 1}")
    if "jaxspec" in before:  # A schedule saved from Python has no flags.
        _require_same(f"{state}", before, settings, {"file", *given(source), *given(scenario)})
    if not force:
        require_own(out, plot, "schedule")
    is_same = bool(state and out and out.exists() and out.samefile(state))
    is_replaced = earlier and out and out.exists() and out.stat().st_size and not (is_same or force)
    if is_replaced and _slots_in(read_schedule(f"{out}", MAX_SIZE)[0]) < _slots_in(earlier):
        raise ValueError(f"{out} may hold earlier slots; choose another name, or pass --force")

    found = js.schedule(
        reading.problem, slots, goal=aim, method=chosen, memory=memory, state=earlier, progress=True
    )
    once = reading.problem if slots else reading.problem[..., 0]
    _show(method, found, policy.goal, reading._replace(problem=once))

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
        if earlier and is_same:  # Keep its slots.
            power = np.concatenate([earlier.power, found.power], -3)
            rates = np.concatenate([earlier.rates, found.rates], -2)
            found = dataclasses.replace(found, power=power, rates=rates)  # type: ignore[arg-type]
        unit, numbers = reading.power_unit, reading.tone_numbers
        js.save(out, found, settings=settings, power_unit=unit, tone_numbers=numbers)
        say(f"Saved {out}")
    else:
        say("To keep the schedule, pass --out schedule.npz")


def _require_settings(slots: int | None, goal: str | None, memory: float | None) -> None:
    if slots is not None and slots < 1:
        raise ValueError(f"--slots is {slots}; use a whole number that is 1 or more")
    if memory is not None and not 0 < memory < 1:
        raise ValueError(f"--memory is {memory:g}; use a number between 0 and 1, such as 0.99")
    if str(goal).strip().lower() == EFFICIENCY:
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


def _require_same(
    path: str, before: Mapping[str, Any], settings: Mapping[str, Any], passed: Container[str]
) -> None:
    """A forgotten flag would otherwise go on with another problem. One that is passed is meant."""
    now, free = json.loads(json.dumps(settings)), {*_FREE, *(() if settings["slots"] else _OF_TIME)}
    free.update(_OF_ONE_FILE if before.get("file") != now.get("file") else ())
    changed = {
        name: f"{name} was {json.dumps(before.get(name))} and is now {json.dumps(now.get(name))}"
        for name in {**before, **now}
        if name not in free and before.get(name) != now.get(name)
    }
    if left_out := [name for name in changed if name in before and name not in passed]:
        flags = " ".join(_as_typed(name, before[name]) for name in left_out)
        raise ValueError(f"{path} was made with {flags}; pass that again, or another value")
    if changed:
        complain("warning", f"{path} had other settings: {'; '.join(changed.values())}")


def _as_typed(name: str, value: object) -> str:
    if isinstance(value, bool):
        return as_flag(name if value else f"no_{name}")
    return f"{as_flag(name)} {shlex.quote(show_setting(value))}"


def _slots_in(schedule: Any) -> int:
    return int(schedule.state.slots.max())


def _show(method: str, found: "js.Schedule", goal: "js.Goal", reading: "Reading") -> None:
    """`reading` has one channel for each network."""
    import numpy as np

    from jaxspec import Status
    from jaxspec.cli import report
    from jaxspec.model.solution import where_met
    from jaxspec.studies.figures import rate_unit

    flat: Any = {name: np.ravel(getattr(found, name)) for name in ("objective", "status")}
    met, where = where_met(flat["status"], "network")
    rates = met(np.reshape(found.mean_rates, (len(flat["status"]), -1)))
    unit, total = rate_unit(reading.symbol_rate), rates.sum(1).mean()
    slots, new = _slots_in(found), found.rates.shape[-2]
    found = dataclasses.replace(found, **flat)
    line = f"{method} over {counted(slots, 'slot')}" + f", {new:,} of them new" * (new < slots)
    line += f"{where and ', '}{where}: "
    line += f"{'mean ' * (len(rates) > 1)}sum-rate {unit.show(total)} {unit.name}"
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
