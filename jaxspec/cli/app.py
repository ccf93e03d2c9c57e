"""The commands by name, and the one place where an error becomes a line."""

import importlib
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from jaxspec import __version__
from jaxspec.cli.display import complain
from jaxspec.cli.options import expand_groups
from jaxspec.model.fields import FIELDS, PARTS, as_flag


class _PlainSwitches:
    """Some versions of Typer show `<bool>` beside a switch, as if it took a value."""

    def get_params(self, ctx: Any) -> list[Any]:
        parameters = super().get_params(ctx)  # type: ignore[misc]
        for parameter in parameters:
            if getattr(parameter, "is_flag", False):
                parameter.metavar = ""
        return parameters


class _Command(_PlainSwitches, TyperCommand): ...


class _Group(_PlainSwitches, TyperGroup): ...


app = typer.Typer(
    cls=_Group, add_completion=False, context_settings={"help_option_names": ["-h", "--help"]}
)
for _name in ("compare", "solve", "schedule", "check", "sweep"):
    _module = importlib.import_module(f"jaxspec.cli.{_name}_command")
    app.command(_name, cls=_Command)(expand_groups(getattr(_module, _name)))


def _show_version(wanted: bool) -> None:
    if wanted:
        print("jaxspec", __version__)
        raise typer.Exit


@app.callback()
def _jaxspec(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Multi-carrier power allocation. Start with: jaxspec compare"""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status. `JAXSPEC_TRACEBACK=1` lets errors through."""
    status = _run(list(sys.argv[1:] if arguments is None else arguments) or ["--help"])
    threads = sys.modules.get("jaxspec.batching.threads")  # Importing it would load JAX.
    if arguments is None and threads and threads.has_left_any_behind():
        threads.exit_without_waiting(status)
    return status


def _run(arguments: list[str]) -> int:
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: complain("warning", str(message))
            command = typer.main.get_command(app)
            return command.main(arguments, "jaxspec", standalone_mode=False) or 0
    except (KeyboardInterrupt, typer.Abort):
        return 130
    except Exception as error:
        if os.environ.get("JAXSPEC_TRACEBACK"):
            raise
        complain("error", _explain(error))
        return getattr(error, "exit_code", 1)


def _explain(error: Exception) -> str:
    # Typer's usage errors have no public base class that all its versions share.
    if hasattr(error, "format_message"):
        context = getattr(error, "ctx", None)
        command, said = getattr(context, "command_path", "jaxspec"), error.format_message()
        if context is not None and said.startswith("Missing argument"):
            usage = " ".join(context.command.collect_usage_pieces(context))
            return f"{said.rstrip('.')}; the usage is {command} {usage}"
        return f"{said.rstrip('.')}; see {command} --help"
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return "out of memory; use fewer channels, tones or users"
    if isinstance(error, ValueError | OSError):
        return _with_flags_to_lift(str(error))
    return f"unexpected {type(error).__name__}: {error} (JAXSPEC_TRACEBACK=1 shows where)"


def _with_flags_to_lift(message: str) -> str:
    """The library's refusal of a constraint ends in advice for Python."""
    refused = re.fullmatch(r"(.* cannot honour (.*?);.*)build the problem without (\w+)", message)
    if not refused:
        return message
    names = [word for word in re.findall(r"\w+", refused[2]) if word in PARTS]
    flags = " ".join(
        as_flag(f"no_{name}") if FIELDS[name].is_switch else f"{as_flag(name)} none"
        for name in names
    )
    return f"{refused[1]}remove {refused[3]} with {flags}"
