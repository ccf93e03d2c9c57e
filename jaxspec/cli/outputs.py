"""The files that a command writes, checked before its slow work."""

import contextlib
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import typer

Force = Annotated[
    bool, typer.Option("--force", help="Let --out or --plot replace a file of another kind.")
]
#: In the metadata of each picture that a command draws.
CREATOR = "jaxspec --plot"


def require_outputs(
    file: Path | None, out: Path | None, plot: Path | None, suffixes: Iterable[str]
) -> None:
    """`file` holds the channels, and `suffixes` are the formats that `out` may have."""
    from jaxspec.io.saving import require_output

    if out is not None:
        require_output(out, tuple(suffixes))
    if plot is not None:
        from jaxspec.cli.plot import PLOT_SUFFIXES

        require_output(plot, PLOT_SUFFIXES)
    for output in (out, plot):
        if file and output and file.exists() and output.exists() and file.samefile(output):
            raise ValueError(f"{output} is the file of channels; choose another name to write")


def require_own(out: Path | None, plot: Path | None, content: str) -> None:
    """Refuse to replace anything but an earlier `content` and an earlier picture."""
    for output, kind in ((out, content), (plot, "picture")):
        if output and output.exists() and output.stat().st_size and not _holds_only(output, kind):
            raise ValueError(
                f"{output} exists, and is not just a {kind} from jaxspec; choose another name, or "
                "pass --force to replace it"
            )


def _holds_only(path: Path, kind: str) -> bool:
    """Whether jaxspec wrote `path`, and nobody has added to it."""
    from jaxspec.io import results, schedules
    from jaxspec.io.archive import MAX_SIZE, Limit
    from jaxspec.io.binary import open_archive

    if kind == "picture":
        return CREATOR.encode() in path.read_bytes()
    own = schedules.VARIABLES if kind == "schedule" else {*results.FIELDS, *results.POWER_AXES}
    own = {*own, "power", "settings", "format", "format_version", results.TONE_NUMBER}
    with contextlib.suppress(ValueError), open_archive(path, Limit(MAX_SIZE)) as archive:
        if archive is not None:
            return archive.text("format") == f"jaxspec-{kind}" and archive.variables.keys() <= own
        with path.open(encoding="utf-8-sig") as table:
            columns = table.readline(2**20).replace(",", " ").split()
        return "format_version" in columns and {x.rstrip("_0123456789") for x in columns} <= own
    return False
