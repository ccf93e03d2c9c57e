"""The picture of one channel's allocation."""

import io

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

PLOT_SUFFIXES = (".png", ".pdf", ".svg")
# With more users than this, a row each would be too thin.
MOST_ROWS = 8
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#882255", "#777777")


def draw_allocation(
    power: np.ndarray,
    rates: list[str],
    title: str,
    power_unit: str | None,
    suffix: str,
    tone_numbers: np.ndarray | None = None,
) -> bytes:
    """An image of `power`, `[tone, user]`, with each user's rate beside its row."""
    tones, users = power.shape
    label = f"Power ({power_unit})" if power_unit else "Power"
    height = 1.2 + 0.9 * users if users <= MOST_ROWS else 4.5
    figure = Figure(figsize=(7, height), layout="constrained")
    if users <= MOST_ROWS:
        rows = figure.subplots(users, sharex=True, sharey=True, squeeze=False)[:, 0]
        for user, axes in enumerate(rows):
            axes.stairs(power[:, user], np.arange(tones + 1) - 0.5, fill=True, color=_COLOURS[user])
            axes.text(
                1.01, 0.5, f"User {user}\n{rates[user]}", transform=axes.transAxes, va="center"
            )
            axes.spines[["top", "right"]].set_visible(False)
        axes.set(xlim=(-0.5, tones - 0.5), ylim=(0, None))
        figure.supylabel(label, fontsize="medium")
    else:
        axes = figure.subplots()
        image = axes.imshow(power.T, aspect="auto", cmap="Blues", vmin=0, interpolation="nearest")
        figure.colorbar(image, label=label)
        axes.set_ylabel("User")
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set_xlabel("Tone")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if tone_numbers is not None:
        labels = dict(enumerate(map(str, tone_numbers)))
        axes.xaxis.set_major_formatter(lambda place, _: labels.get(place, ""))
    figure.suptitle(title, parse_math=False)
    figure.savefig(picture := io.BytesIO(), format=suffix[1:], dpi=150)
    return picture.getvalue()
