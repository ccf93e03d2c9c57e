"""Where `solve`, `schedule` and `compare` get their channels: a file or a scenario."""

import functools
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from jaxspec.cli import scenario_table as table
from jaxspec.cli.display import say
from jaxspec.cli.options import FileOptions, flag, given
from jaxspec.model.fields import SETTINGS

if TYPE_CHECKING:
    from jaxspec.io.assembling import Reading
    from jaxspec.io.gains import Source
    from jaxspec.model.problem import Problem

_scenario = functools.partial(flag, "A scenario in place of a file")
_DRAWS = {"trials": 1000, "seed": 0}
_POWERS = ("budget", "mask", "gap", "weights")
# The scenarios in watts, whose noise and gap a flag replaces.
_PHYSICAL = ("dsl", "d2d", "cellular")

File = Annotated[
    Path | None,
    typer.Argument(help="Channels: .npy, .npz, .mat, HDF5, CSV, TSV or .xlsx.", show_default=False),
]


def _declare(name: str, setting: table.Flag, help: str) -> tuple[type, Any, None]:
    kind = setting.parse if isinstance(setting.parse, type) else str
    return kind, _scenario(setting.metavar, help), None


@table.with_flags(table.SCENARIOS, _declare)
class ScenarioOptions:
    scenario: Annotated[str | None, _scenario("NAME", f"{', '.join(table.SCENARIOS)}.")] = None
    trials: Annotated[int | None, _scenario("N", "Channels to draw (default 1000).")] = None
    seed: Annotated[int | None, _scenario("N", "The seed of the draws (default 0).")] = None


class Channels(NamedTuple):
    """What to solve, and the settings that made it."""

    reading: "Reading"
    settings: dict[str, Any]


def require_source(file: Path | None, scenario: ScenarioOptions) -> None:
    if file is None and scenario.scenario is None:
        names = ", ".join(table.SCENARIOS)
        raise ValueError(f"name a file of channels, or pass --scenario with one of {names}")


def get_channels(file: Path | None, source: FileOptions, scenario: ScenarioOptions) -> Channels:
    """Read or draw the channels, and say what they are."""
    flags, chosen = given(source), given(scenario)
    if file is not None:
        table.require_only(chosen, (), "a file")
        return Channels(source.read(file), {"file": file.name, **flags})
    name = chosen.pop("scenario", "wireless").replace("-", "_")
    if (row := table.SCENARIOS.get(name)) is None:
        raise ValueError(f"--scenario is {name!r}; choose from {', '.join(table.SCENARIOS)}")
    draws = _DRAWS if row.drawn else {}
    allowed = [*row.flags, *draws, *_POWERS, *table.LIMITS, *["noise"] * (name in _PHYSICAL)]
    table.require_only(flags | chosen, allowed + ["max_size"] * row.drawn, f"the {name} scenario")
    settings: dict[str, Any] = draws | {n: chosen[n] for n in draws if n in chosen}
    for n, setting in row.flags.items():
        text = flags.pop(n) if n in flags else str(chosen.get(n, setting.default))
        settings[n] = table.parse_flag(n, setting, text)
    replaced = table.outranked(flags, chosen)
    shown = {n: x for n, x in settings.items() if n not in replaced}
    if row.drawn:
        facts = (f"{n} {table.show_setting(x)}" for n, x in shown.items() if n != "trials")
        reading = _draw(name, flags, **settings)._replace(origin=f"{row.title}: {', '.join(facts)}")
    else:
        reading = _build_dsl(flags, **settings)
    for line in reading.summary():
        say(line)
    return Channels(reading, {"scenario": name, **shown, **flags})


def _draw(name: str, flags: dict[str, Any], trials: int, seed: int, **settings: Any) -> "Reading":
    import jax
    import numpy as np

    from jaxspec import scenarios
    from jaxspec.io.archive import MAX_SIZE, declared_size
    from jaxspec.io.assembling import apply_settings
    from jaxspec.io.gains import Source
    from jaxspec.model.units import parse_size, show_size
    from jaxspec.scenarios import d2d_links
    from jaxspec.scenarios.physical import units_of

    if not 0 <= seed < 2**32:
        raise ValueError(f"--seed is {seed}; use a whole number from 0 to {2**32 - 1}")
    draw, key, flags = getattr(scenarios, name), jax.random.key(seed), dict(flags)
    one = jax.eval_shape(lambda: draw(key, 1, **settings))  # It refuses a channel too large.
    size = trials * declared_size(one.crosstalk.shape)
    if size > parse_size(flags.pop("max_size", MAX_SIZE)):
        raise ValueError(
            f"these channels need {show_size(size)} at once; use fewer --trials or a larger "
            "--max-size, or jaxspec sweep, which draws them chunk by chunk"
        )
    if name == "d2d":
        flags.setdefault("gap", f"{settings.pop('gap_db')}dB")
        gains = scenarios.d2d_gains(*scenarios.d2d_layout(key, trials, **settings))
        stored = {"noise": np.array(d2d_links.NOISE), "budget": np.array(d2d_links.BUDGET)}
        source = Source(
            np.asarray(gains), "", stored, "W", bandwidth=d2d_links.BANDWIDTH, is_drawn=True
        )
        return apply_settings(source, flags, None)
    drawn = jax.device_get(draw(key, trials, **settings))
    if name == "cellular":
        return apply_settings(_downlink(drawn, settings["noise_dbm"], flags), flags, None)
    stored = {"noise": np.asarray(drawn.noise), "budget": np.asarray(drawn.budget)}
    if drawn.self_interference is not None:
        stored["self_interference"] = np.asarray(drawn.self_interference)
    source = Source(np.asarray(drawn.crosstalk), "", stored, units_of(draw).power, normalised=True)
    return apply_settings(source, flags, None)


def _downlink(drawn: "Problem", noise_dbm: float, flags: Mapping[str, Any]) -> "Source":
    """The gains behind a cellular problem, so that any flag can replace its powers."""
    import numpy as np

    from jaxspec.io.constraints import lifted
    from jaxspec.io.gains import Source
    from jaxspec.model.units import from_db

    noise = from_db(noise_dbm - 30)
    stored = {n: np.asarray(getattr(drawn, n)) for n in ("max_sinr", "station")}
    budget = np.asarray(drawn.budget).flat[0]
    stored |= {"noise": noise, "station_budget": np.asarray(budget)}
    if lifted(flags) >= {"station"}:  # Otherwise a link may take all of its station's budget.
        stored["budget"] = np.asarray(budget)
    return Source(
        np.asarray(drawn.crosstalk * (noise / drawn.noise)[..., None, :]),
        "",
        stored,
        "W",
        is_drawn=True,
    )


def _build_dsl(flags: Mapping[str, Any], lines: str, service: str, gauge: int) -> "Reading":
    import numpy as np

    from jaxspec.io import constraints
    from jaxspec.io.assembling import Reading
    from jaxspec.model import units
    from jaxspec.scenarios import dsl_binder as binder

    number = r"\s*(\d+\.?\d*|\.\d+)\s*"
    spans = [re.fullmatch(f"{number}-{number}", line) for line in lines.split(",")]
    if not all(spans):
        raise ValueError(f"--lines is {lines!r}; give each line's start and end in km: 0-5,4-7")
    start, end = np.array([span.groups() for span in spans if span], float).T
    users, tones = len(spans), len(binder.dsl_frequencies(service))
    powers = {name: flags.get(name) for name in ("noise", "budget", "mask")}
    fixed = {"the dsl scenario": "W"}
    arrays = units.parse_powers(powers, fixed, users, tones, binder.TONE_SPACING).values
    arrays["gap"] = units.parse_gap(flags.get("gap", f"{binder.GAP_DB}dB"), users)
    if "weights" in flags:
        arrays["weights"] = units.parse_numbers("--weights", flags["weights"], users)
    problem = binder.dsl(start, end, service=service, gauge=gauge, **arrays)
    symbol_rate = units.parse_hertz("--symbol-rate", flags.get("symbol_rate", binder.SYMBOL_RATE))
    limits = {name: flags.get(name) for name in SETTINGS}
    problem = constraints.constrained(problem, limits, "W", symbol_rate, arrays["gap"])[0]
    how = f"DSL binder: {service}, {gauge} AWG, lines {lines} km"
    how += "; no 15-bit cap (--max-bits 15 sets it)" * (problem.max_sinr is None)
    return Reading(problem, how, "W", arrays["gap"], symbol_rate=symbol_rate)
