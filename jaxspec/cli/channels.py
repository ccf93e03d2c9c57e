"""Where `solve` and `compare` get their channels: a file or a scenario."""

import dataclasses
import functools
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from jaxspec.cli.display import say
from jaxspec.cli.options import FileOptions, flag, given

if TYPE_CHECKING:
    from jaxspec.io.loading import Reading

_scenario = functools.partial(flag, "A scenario in place of a file")
_WIRELESS: dict[str, Any] = {
    "trials": 1000,
    "users": 4,
    "tones": 12,
    "distance": 0.1,
    "budget_db": "10,16",
    "seed": 0,
}
_DSL: dict[str, Any] = {"lines": "0-5,4-7", "service": "adsl-down", "gauge": 26}
_POWERS = ("budget", "mask", "gap", "weights")

File = Annotated[
    Path | None,
    typer.Argument(help="Channels: .npy, .npz, .mat, HDF5, CSV or TSV.", show_default=False),
]
SymbolRate = Annotated[
    float | None,
    typer.Option(metavar="HZ", help="Symbols a second, to show Mbit/s. DSL has 4000."),
]


def _wireless(name: str, metavar: str, help: str) -> Any:
    return _scenario(metavar, f"Wireless: {help}. Default: {_WIRELESS[name]}.")


def _dsl(name: str, metavar: str, help: str) -> Any:
    return _scenario(metavar, f"DSL: {help}. Default: {_DSL[name]}.")


@dataclasses.dataclass(frozen=True)
class ScenarioOptions:
    scenario: Annotated[str | None, _scenario("NAME", "wireless (the paper's) or dsl.")] = None
    trials: Annotated[int | None, _wireless("trials", "N", "channels to draw")] = None
    users: Annotated[int | None, _wireless("users", "K", "links")] = None
    tones: Annotated[int | None, _wireless("tones", "N", "tones")] = None
    distance: Annotated[float | None, _wireless("distance", "D", "each link's length")] = None
    budget_db: Annotated[str | None, _wireless("budget_db", "LOW,HIGH", "budgets in dB")] = None
    seed: Annotated[int | None, _wireless("seed", "N", "the seed of the draws")] = None
    lines: Annotated[str | None, _dsl("lines", "A-B,C-D", "each line's start and end in km")] = None
    service: Annotated[str | None, _dsl("service", "NAME", "adsl-down or vdsl-up")] = None
    gauge: Annotated[int | None, _dsl("gauge", "AWG", "24 or 26")] = None


class Channels(NamedTuple):
    """What to solve, the settings that made it, and its symbols a second if they are known."""

    reading: "Reading"
    settings: dict[str, Any]
    symbol_rate: float | None


def get_channels(
    file: Path | None, source: FileOptions, scenario: ScenarioOptions, symbol_rate: float | None
) -> Channels:
    """Read or draw the channels, and say what they are."""
    if symbol_rate is not None and not 0 < symbol_rate < float("inf"):
        raise ValueError(f"--symbol-rate is {symbol_rate:g}; use a positive number a second")
    flags, chosen = given(source), given(scenario)
    if file is not None:
        _require_only(chosen, (), "a file")
        return Channels(source.read(file), {"file": file.name, **flags}, symbol_rate)
    name = chosen.pop("scenario", "wireless")
    if name == "wireless":
        _require_only(flags | chosen, [*_WIRELESS, *_POWERS], "the wireless scenario")
        if source.budget is not None and scenario.budget_db is not None:
            raise ValueError("--budget and --budget-db both set the budgets; pass one")
        chosen = _WIRELESS | chosen
        reading = _draw_wireless(flags, **chosen)
    elif name == "dsl":
        from jaxspec.scenarios.dsl_binder import SYMBOL_RATE

        _require_only(flags | chosen, [*_DSL, *_POWERS, "noise"], "the dsl scenario")
        chosen, symbol_rate = _DSL | chosen, symbol_rate or SYMBOL_RATE
        reading = _build_dsl(flags, **chosen)
    else:
        raise ValueError(f"--scenario is {name!r}; choose from wireless, dsl")
    for line in reading.summary():
        say(line)
    return Channels(reading, {"scenario": name, **chosen, **flags}, symbol_rate)


def _require_only(passed: Mapping[str, Any], allowed: Collection[str], source: str) -> None:
    if extra := [name for name in passed if name not in allowed]:
        raise ValueError(f"--{extra[0].replace('_', '-')} does not apply to {source}; leave it out")


def _draw_wireless(flags: Mapping[str, str], budget_db: str, seed: int, **sizes: Any) -> "Reading":
    import jax
    import numpy as np

    from jaxspec import scenarios
    from jaxspec.io.archive import MAX_SIZE, declared_size
    from jaxspec.io.loading import apply_settings
    from jaxspec.io.sources import Source
    from jaxspec.io.units import parse_numbers, parse_size, show_size

    if not 0 <= seed < 2**32:
        raise ValueError(f"--seed is {seed}; use a whole number from 0 to {2**32 - 1}")
    size = declared_size(tuple(sizes[n] for n in ("trials", "tones", "users", "users")))
    if size > parse_size(MAX_SIZE):
        raise ValueError(
            f"these channels need {show_size(size)} at once; use fewer --trials, or jaxspec "
            "sweep, which draws them chunk by chunk"
        )
    span = parse_numbers("--budget-db", budget_db).tolist()
    drawn = scenarios.wireless(jax.random.key(seed), budget_db=span, **sizes)
    how = f"The paper's wireless scenario: distance {sizes['distance']:g}, seed {seed}"
    if "budget" not in flags:
        how += f", budgets {budget_db.replace(',', ' to ')} dB"
    stored = {"noise": np.asarray(drawn.noise), "budget": np.asarray(drawn.budget)}
    source = Source(np.asarray(drawn.crosstalk), how, stored, normalised=True)
    return apply_settings(source, flags, None)


def _build_dsl(flags: Mapping[str, str], lines: str, service: str, gauge: int) -> "Reading":
    import numpy as np

    from jaxspec.io import units
    from jaxspec.io.loading import Reading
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
    how = f"DSL binder: {service}, {gauge} AWG, lines {lines} km; no 15-bit cap"
    return Reading(problem, how, "W", arrays["gap"])
