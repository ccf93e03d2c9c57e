"""The scenarios and their flags, for `compare`, `solve` and `sweep`.

A new one is a row of `SCENARIOS`. Its flags are named as the arguments of its function.
"""

import re
from collections.abc import Callable, Collection, Iterable
from typing import Any, NamedTuple

from jaxspec.cli.options import Declared, Group, adding
from jaxspec.model.fields import SETTINGS, as_flag


def span(text: str) -> float | tuple[float, float]:
    """One number, or a range with a colon or a comma."""
    low, *high = map(float, re.split("[:,]", text, maxsplit=1))
    return (low, high[0]) if high else low


def yes_or_no(text: str) -> bool:
    return ["no", "false", "0", "yes", "true", "1"].index(text.strip().lower()) > 2


class Flag(NamedTuple):
    parse: Callable[[str], Any]
    default: str
    metavar: str
    help: str


class Scenario(NamedTuple):
    """`drawn` ones are random: `jaxspec.scenarios.NAME(key, trials, ...)`. They can be swept."""

    title: str
    flags: dict[str, Flag]
    drawn: bool = True


SCENARIOS = {
    "wireless": Scenario(
        "The paper's wireless scenario",
        {
            "users": Flag(int, "4", "K", "links"),
            "tones": Flag(int, "12", "N", "tones"),
            "distance": Flag(float, "0.1", "D", "each link's length"),
            "budget_db": Flag(span, "10:16", "LOW:HIGH", "budgets in dB, a number or a range"),
        },
    ),
    "dsl": Scenario(
        "DSL binder",
        {
            "lines": Flag(str, "0-5,4-7", "A-B,C-D", "each line's start and end in km"),
            "service": Flag(str, "adsl-down", "NAME", "adsl-down or vdsl-up"),
            "gauge": Flag(int, "26", "AWG", "24 or 26"),
        },
        drawn=False,
    ),
    "d2d": Scenario(
        "Device-to-device links",
        {
            "links": Flag(int, "50", "K", "links"),
            "side": Flag(float, "500", "METRES", "the side of the square"),
            "reach": Flag(span, "2:65", "LOW:HIGH", "a link's length in metres"),
            "gap_db": Flag(float, "6", "DB", "the SNR gap"),
        },
    ),
    "gaussian": Scenario(
        "The Gaussian interference channel",
        {
            "links": Flag(int, "30", "K", "links"),
            "noise": Flag(float, "1", "POWER", "noise, against a budget of 1"),
        },
    ),
    "cellular": Scenario(
        "Cellular downlink",
        {
            "cells": Flag(int, "7", "S", "hexagonal cells, each with a station"),
            "users_per_cell": Flag(int, "2", "K", "users in each"),
            "tones": Flag(int, "1", "N", "tones"),
            "radius": Flag(float, "400", "METRES", "from a station to its cell's corner"),
            "min_distance": Flag(float, "35", "METRES", "the least from a user to its station"),
            "loss_db": Flag(float, "128.1", "DB", "the path loss at 1 km"),
            "loss_slope_db": Flag(float, "37.6", "DB", "more loss at ten times the distance"),
            "shadowing_db": Flag(float, "10", "DB", "the shadowing's standard deviation"),
            "fading": Flag(yes_or_no, "yes", "YES|NO", "Rayleigh fading"),
            "budget_dbm": Flag(float, "38", "DBM", "each station's power"),
            "noise_dbm": Flag(float, "-114", "DBM", "the noise on one tone"),
            "max_sinr_db": Flag(float, "30", "DB", "the cap on the SINR"),
        },
    ),
    "cell_free": Scenario(
        "Cell-free uplink",
        {
            "access_points": Flag(int, "100", "M", "access points of one antenna"),
            "users": Flag(int, "40", "K", "users"),
            "side": Flag(float, "1000", "METRES", "the side of the square"),
            "pilots": Flag(int, "20", "N", "orthogonal pilots"),
        },
    ),
}
#: A flag that every source has, the scenario's own flag that it replaces, and what both set.
RIVALS = [
    ("budget", "budget_db", "budgets"),
    ("gap", "gap_db", "gap"),
    ("noise", "noise_dbm", "noise"),
    ("station_budget", "budget_dbm", "stations' budgets"),
    ("max_sinr", "max_sinr_db", "cap"),
    ("max_bits", "max_sinr_db", "cap"),
]
#: The flags that constrain the channels of any scenario.
LIMITS = (*SETTINGS, "symbol_rate")
DRAWN = [name for name, scenario in SCENARIOS.items() if scenario.drawn]


def with_flags(
    scenarios: Iterable[str], declare: Callable[[str, Flag, str], Declared]
) -> Callable[[Group], Group]:
    """Make a class a group of options, with a field for each flag of `scenarios`.

    Args:
        declare: from a flag's name, itself and its help, to its type, option and default.
    """
    uses: dict[str, dict[str, Flag]] = {}
    for scenario in scenarios:
        for name, flag in SCENARIOS[scenario].flags.items():
            uses.setdefault(name, {})[scenario] = flag
    uses.pop("noise", None)  # Every command has this flag already, for files.
    declared = {}
    for name, flags in uses.items():
        help = " ".join(f"{s}: {x.help} (default {x.default})." for s, x in flags.items())
        declared[name] = declare(name, next(iter(flags.values())), help)
    return adding(declared)


def require_only(passed: Iterable[str], allowed: Collection[str], source: str) -> None:
    if extra := [name for name in passed if name not in allowed]:
        takes = f", which takes {', '.join(map(as_flag, allowed))}" if allowed else ""
        raise ValueError(f"{as_flag(extra[0])} does not apply to {source}{takes}; leave it out")


def outranked(general: Collection[str], own: Collection[str]) -> list[str]:
    """The scenario's settings that `general` flags replace. Refuses one that is in `own` too."""
    rivals = [row for row in RIVALS if row[0] in general]
    for first, second, what in rivals:
        if second in own:
            raise ValueError(
                f"{as_flag(first)} and {as_flag(second)} both set the {what}; pass one"
            )
    return [second for _, second, _ in rivals]


def parse_flag(name: str, flag: Flag, text: str, listed: bool = False) -> Any:
    """One value, or if `listed`, a list of those that `text` has between commas."""
    try:
        return [flag.parse(part) for part in text.split(",")] if listed else flag.parse(text)
    except ValueError:
        kinds = {int: "a whole number", span: "a number or LOW:HIGH", yes_or_no: "yes or no"}
        wanted = kinds.get(flag.parse, "a number")
        more = ", or several with commas between" if listed else ""
        raise ValueError(f"{as_flag(name)} is {text!r}; use {wanted}{more}") from None


def show_setting(setting: Any) -> str:
    if isinstance(setting, tuple):
        return ":".join(map(show_setting, setting))
    if isinstance(setting, bool):
        return "yes" if setting else "no"
    return str(setting).removesuffix(".0")
