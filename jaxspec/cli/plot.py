"""The picture of one channel's allocation, or of one network's schedule."""

import io
import textwrap

import numpy as np
from matplotlib.figure import Figure

from jaxspec.cli.outputs import CREATOR
from jaxspec.io.assembling import Reading
from jaxspec.model.schedule import Schedule
from jaxspec.plot.labels import name_ticks
from jaxspec.plot.powers import MOST_CURVES, allocation
from jaxspec.plot.schedules import schedule

PLOT_SUFFIXES = (".png", ".pdf", ".svg")


def draw_allocation(
    power: np.ndarray,
    rates: list[str],
    title: str,
    power_unit: str | None,
    suffix: str,
    tone_numbers: np.ndarray | None = None,
) -> bytes:
    """An image of `power`, `[tone, user]`. A few users get a row each, with their rates."""
    tones, users = power.shape
    in_rows = users <= MOST_CURVES and tones > 1
    figure = Figure(figsize=(7, 1.2 + 0.9 * users if in_rows else 4.5), layout="constrained")
    if in_rows:
        rows = figure.subplots(users, sharex=True, sharey=True, squeeze=False)[:, 0]
        for user, axes in enumerate(rows):
            allocation(power[None], users=[user], unit=power_unit, ax=axes).legend().remove()
            words = f"User {user}\n{rates[user]}"
            axes.text(1.01, 0.5, words, transform=axes.transAxes, va="center")
            figure.supylabel(axes.get_ylabel(), fontsize="medium")
            axes.set(ylabel="", ylim=(0, 1.05 * power.max() or 1))
            axes.label_outer()
    else:
        axes = allocation(power[None], unit=power_unit, ax=figure.subplots())
        if users <= MOST_CURVES:
            name_ticks(axes.xaxis, [f"{k}\n{rate}" for k, rate in enumerate(rates)])
    if tone_numbers is not None and tones > 1:
        name_ticks(axes.xaxis, [str(number) for number in tone_numbers])
    return _image(figure, title, suffix)


def draw_schedule(
    found: Schedule, network: int, title: str, reading: Reading, suffix: str
) -> bytes:
    """An image of the slots of one network, which is counted as in a flat batch."""
    figure = Figure(figsize=(7, 5.5), layout="constrained")
    index = tuple(map(int, np.unravel_index(network, np.shape(found.status))))
    unit, symbol_rate = reading.power_unit, reading.symbol_rate
    schedule(found, channel=index, unit=unit, symbol_rate=symbol_rate, ax=figure.subplots())
    return _image(figure, title, suffix)


def _image(figure: Figure, title: str, suffix: str) -> bytes:
    figure.suptitle(textwrap.fill(title, 70, break_on_hyphens=False), parse_math=False)
    figure.savefig(
        picture := io.BytesIO(), format=suffix[1:], dpi=150, metadata={"Creator": CREATOR}
    )
    return picture.getvalue()
