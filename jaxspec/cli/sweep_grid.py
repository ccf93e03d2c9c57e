"""The flags of `jaxspec sweep` that choose the channels, as the grid of `jaxspec.sweep`."""

import functools
import math
from pathlib import Path
from typing import Annotated, Any

from jaxspec.cli import scenario_table as table
from jaxspec.cli.options import flag
from jaxspec.model.fields import SETTINGS

_grid = functools.partial(flag, "The scenario, and its grid (lists: 1,2,3)")


def _declare(name: str, setting: table.Flag, help: str) -> tuple[type, Any, str | None]:
    default = setting.default if name in table.SCENARIOS["wireless"].flags else None
    return str, _grid("LIST", help), default


@table.with_flags(table.DRAWN, _declare)
class GridOptions:
    scenario: Annotated[str, _grid("NAME", f"{', '.join(table.DRAWN)}.")] = "wireless"


def grid_of(
    file: Path | None, chosen: dict[str, str], flags: dict[str, Any]
) -> tuple[str, dict[str, Any]]:
    """The scenario's name and the grid. A file's grid is one point: how to read it."""
    if file is not None:
        table.require_only(chosen, (), "a file")
        return "wireless", flags
    if (name := chosen.pop("scenario", "wireless").replace("-", "_")) not in table.DRAWN:
        raise ValueError(f"--scenario is {name!r}; a sweep draws from {', '.join(table.DRAWN)}")
    own, texts = table.SCENARIOS[name].flags, chosen | flags
    table.require_only(texts, [*own, *table.LIMITS], f"a sweep of the {name} scenario")
    replaced = table.outranked(flags, chosen)
    axes = {
        n: table.parse_flag(n, x, texts.get(n, x.default), listed=True)
        for n, x in own.items()
        if n not in replaced
    }
    axes |= {n: _limit_axis(n, flags[n]) for n in table.LIMITS if n in flags}
    if "budget_dbm" in replaced and flags["station_budget"].lower() != "none":
        axes["budget_dbm"] = [_in_dbm(word) for word in axes.pop("station_budget")]
    return name, axes


def _limit_axis(name: str, text: Any) -> Any:
    """Commas separate grid points, so colons separate users. Stations are never a grid."""
    if not isinstance(text, str):  # the symbol rate, or a switch
        return text
    points = [text.replace(",", ":")] if SETTINGS[name].static else text.split(",")
    if SETTINGS[name].axes[-2:-1] == ("user",):  # Only text can hold a list for each limit.
        return [point.strip().replace(":", ",") for point in points]
    words = [tuple(word.strip() for word in point.split(":")) for point in points]
    return [each if len(each) > 1 else each[0] for each in words]


def _in_dbm(power: Any) -> float:
    """A cellular station's budget is the scenario's own setting, which each link's follows."""
    from jaxspec.model.units import parse_powers

    written, scenario = {"station_budget": power}, {"the cellular scenario": "W"}
    watts = parse_powers(written, scenario, 1, 1, None).values["station_budget"]
    if watts.ndim or not 0 < watts < math.inf:
        raise ValueError(
            f"--station-budget has {table.show_setting(power)}; a sweep of cells takes one "
            "positive power for all stations at each point"
        )
    return round(10 * math.log10(watts) + 30, 12)


def power_unit_of(file: Path | None, scenario: str, axes: dict[str, Any]) -> str | None:
    from jaxspec import scenarios
    from jaxspec.scenarios.physical import units_of
    from jaxspec.sweeps.stored import ChannelFile

    if file is None:
        return units_of(getattr(scenarios, scenario)).power
    return ChannelFile(file, axes).power_unit
