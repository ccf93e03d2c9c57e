"""The flags that several commands share."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxspec.cli.display import complain, say

if TYPE_CHECKING:
    from jaxspec.io.assembling import Reading


def flag(panel: str, metavar: str, help: str) -> Any:
    return typer.Option(metavar=metavar, help=help, rich_help_panel=panel, show_default=False)


_file = functools.partial(flag, "Reading a file")
_power = functools.partial(flag, "Powers and weights (one for all users, or one each: 1,2,3)")
_limit = functools.partial(flag, "Targets, caps and stations (one, or one each; none removes it)")


@dataclasses.dataclass(frozen=True)
class FileOptions:
    """The keywords of `jaxspec.load`, as flags."""

    variable: Annotated[str | None, _file("NAME", "The array to read, if there are several.")] = (
        None
    )
    axes: Annotated[
        str | None,
        _file("ORDER", "A raw array's axes: batch,tx,rx,tone, or 'tx*rx,batch', or tone."),
    ] = None
    kind: Annotated[
        str | None,
        _file("KIND", "power, amplitude, db or loss-db. Default: power; amplitude if complex."),
    ] = None
    max_size: Annotated[
        str | None, _file("SIZE", "The most that a file may declare. Default: 2GB.")
    ] = None
    noise: Annotated[
        str | None, _power("POWER", "Noise on one tone: 1e-13, -100dBm or -140dBm/Hz.")
    ] = None
    budget: Annotated[str | None, _power("POWER", "Total power: 30, 23dBm or 110mW.")] = None
    mask: Annotated[str | None, _power("POWER", "The most power on one tone.")] = None
    tone_spacing: Annotated[str | None, _power("HZ", "For powers per hertz: 4312.5 or 15kHz.")] = (
        None
    )
    gap: Annotated[str | None, _power("RATIO", "The SNR gap: 12.8dB, or a linear ratio.")] = None
    weights: Annotated[str | None, _power("NUMBERS", "Maximise the weighted sum-rate.")] = None
    min_rate: Annotated[
        str | None, _limit("RATE", "Each user's least rate: 1Mbit/s, or 2bit or 1.4nat a symbol.")
    ] = None
    max_bits: Annotated[str | None, _limit("BITS", "The most bits on one tone: 15.")] = None
    max_sinr: Annotated[str | None, _limit("RATIO", "Or that cap as an SINR: 30dB, or linear.")] = (
        None
    )
    station: Annotated[str | None, _limit("NUMBERS", "Each link's station, from 0: 0,0,1.")] = None
    station_budget: Annotated[
        str | None, _limit("POWER", "What a station's links spend together: 38dBm.")
    ] = None
    symbol_rate: Annotated[
        float | None, _limit("HZ", "Symbols a second, to give and show Mbit/s. DSL has 4000.")
    ] = None

    def read(self, path: Path) -> "Reading":
        """Read a problem, and say how it was read. Call `runtime.configure` first."""
        from jaxspec.io.loading import read_problem

        reading = read_problem(path, **given(self))
        for line in reading.summary():
            say(line)
        if reading.doubt:
            complain("warning", reading.doubt)
        return reading


def given(group: Any) -> dict[str, Any]:
    """The flags of a group that the user passed."""
    return {name: value for name, value in vars(group).items() if value is not None}


def expand_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Turn each dataclass parameter of `command` into its fields' flags, which Typer cannot do."""
    parameters: list[inspect.Parameter] = []
    groups = {}
    for parameter in inspect.signature(command, eval_str=True).parameters.values():
        group = parameter.annotation
        if isinstance(group, type) and dataclasses.is_dataclass(group):
            groups[parameter.name] = group
            parameters += inspect.signature(group).parameters.values()
        else:
            parameters.append(parameter)

    def run(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{f.name: values.pop(f.name) for f in dataclasses.fields(group)})
        command(**values)

    run.__doc__ = command.__doc__
    run.__annotations__ = {p.name: p.annotation for p in parameters}
    named = [p.replace(kind=p.KEYWORD_ONLY) for p in parameters]
    run.__signature__ = inspect.Signature(named)  # type: ignore[attr-defined]
    return run
