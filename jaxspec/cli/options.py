"""The flags that several commands share."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from jaxspec.cli.display import say
from jaxspec.model.fields import KEYWORDS, SETTINGS

if TYPE_CHECKING:
    from jaxspec.io.assembling import Reading

Group = TypeVar("Group", bound=type)
#: A flag's type, its option and its default.
Declared = tuple[type, Any, Any]


def option(metavar: str, help: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=help)


def flag(panel: str, metavar: str, help: str) -> Any:
    return typer.Option(metavar=metavar, help=help, rich_help_panel=panel, show_default=False)


def adding(flags: Mapping[str, Declared]) -> Callable[[Group], Group]:
    """Make a class a group of options, with these `flags` after its own fields."""

    def extend(group: Group) -> Group:
        fields = dict(group.__annotations__)
        for name, (kind, option, default) in flags.items():
            fields[name] = Annotated[kind | None, option]
            setattr(group, name, default)
        group.__annotations__ = fields
        return dataclasses.dataclass(frozen=True)(group)  # type: ignore[return-value]

    return extend


_file = functools.partial(flag, "Reading a file")
_power = functools.partial(flag, "Powers and weights (one for all users, or one each: 1,2,3)")
_limit = functools.partial(
    flag, "Constraints and self-interference (one, or one each; none removes it)"
)


def _problem_flags() -> dict[str, Declared]:
    """A flag for each of the problem's fields, and those that their units need."""
    plain = {name: field for name, field in KEYWORDS.items() if name not in SETTINGS}
    options = {
        **{name: _power(x.metavar, x.help) for name, x in plain.items() if x.is_power},
        "tone_spacing": _power("HZ", "For powers per hertz: 4312.5 or 15kHz."),
        "gap": _power("RATIO", "The SNR gap: 12.8dB, or a linear ratio."),
        **{name: _power(x.metavar, x.help) for name, x in plain.items() if not x.is_power},
        **{name: _limit(x.metavar, x.help) for name, x in SETTINGS.items()},
    }
    flags: dict[str, Declared] = {name: (str, option, None) for name, option in options.items()}
    flags |= {name: (bool, options[name], None) for name, x in KEYWORDS.items() if x.is_switch}
    symbol_rate = _limit("HZ", "Symbols a second, to give and show Mbit/s. DSL has 4000.")
    return flags | {"symbol_rate": (float, symbol_rate, None)}


@adding(_problem_flags())
class FileOptions:
    """The keywords of `jaxspec.load`, as flags."""

    variable: Annotated[
        str | None, _file("NAME", "The array, column or sheet to read, if there are several.")
    ] = None
    axes: Annotated[
        str | None,
        _file("ORDER", "A raw array's axes: batch,tx,rx,tone, rx,station,tone or tone."),
    ] = None
    kind: Annotated[
        str | None,
        _file("KIND", "power, amplitude, db or loss-db. Default: power; amplitude if complex."),
    ] = None
    header: Annotated[
        bool | None, _file("", "Whether a plain matrix's first row labels the columns.")
    ] = None
    index_column: Annotated[
        bool | None, _file("", "Whether its first or last column labels the rows.")
    ] = None
    ignore: Annotated[
        str | None, _file("NAMES", "Columns, variables or sheets to leave out: psd,Total.")
    ] = None
    max_size: Annotated[
        str | None, _file("SIZE", "The most that a file may declare. Default: 2GB.")
    ] = None

    def read(self, path: Path) -> "Reading":
        """Read a problem, and say how it was read. Call `runtime.configure` first."""
        from jaxspec.io.loading import read_problem

        reading = read_problem(path, **given(self))
        for line in reading.summary():
            say(line)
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
