"""The files that a command writes, checked before its slow work."""

from collections.abc import Iterable
from pathlib import Path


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
