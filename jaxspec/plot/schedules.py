"""One network's schedule over time."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.image import AxesImage

from jaxspec.model.schedule import Schedule
from jaxspec.plot import inputs
from jaxspec.plot.labels import add_legend, name_ticks
from jaxspec.plot.looks import DASHES, PALETTE, axes_or_new, whole_ticks
from jaxspec.plot.powers import power_title
from jaxspec.plot.text import plain
from jaxspec.studies.figures import rate_unit


def schedule(
    schedule: Schedule,
    *,
    channel: inputs.Channel = None,
    labels: Sequence[str] | None = None,
    unit: str | None = None,
    symbol_rate: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw who sends in which slot, and below that each user's mean rate so far.

    The upper panel shades each user's power, summed over the tones. It takes half of the room of
    `ax`, which holds the mean rates. In a continued run, these count the earlier slots too.

    Args:
        schedule: from `jaxspec.schedule` or `jaxspec.io.load_schedule`.
        channel: which network of a batch.
        labels: a name for each of the K users. Up to 17 users get a colour each.
        unit: of the powers, such as "W". It is the unit of the budget, and only labels the scale.
        symbol_rate: symbols a second, to draw Mbit/s in place of bits.
    """
    if not isinstance(schedule, Schedule):
        raise TypeError(
            f"schedule is a {type(schedule).__name__}; pass one result of jaxspec.schedule"
        )
    rates = inputs.one_channel("schedule", np.asarray(schedule.rates), 2, channel).astype(float)
    power = inputs.one_channel("schedule", np.asarray(schedule.power), 3, channel).sum(1)
    total = inputs.one_channel("schedule", schedule.state.total, 1, channel)
    if np.isnan(total).any():
        raise ValueError("this network's rates hold NaN, so there is nothing to draw; see .status")
    names, per = inputs.user_names(labels, len(total)), rate_unit(symbol_rate)
    end = int(np.max(schedule.state.slots))
    slots = np.arange(end - len(rates), end)
    means = (total - rates.sum(0) + rates.cumsum(0)) / (slots[:, None] + 1) * per.per_nat

    ax = axes_or_new(ax, (7, 5.5))
    above = _split_off_top(ax)
    image = _draw_power(above, power, int(slots[0]))
    ax.figure.colorbar(image, ax=above, location="top", aspect=50, label=power_title(unit))
    name_ticks(above.yaxis, [str(k) if labels is None else plain(x) for k, x in enumerate(names)])
    marker = "o" if len(slots) == 1 else ""
    if len(names) > len(PALETTE):
        curves = ax.plot(slots, means, color=PALETTE[0], linewidth=0.7, alpha=0.6, marker=marker)
        curves[0].set_label(f"Each of the {len(names)} users")
    else:
        for k, name in enumerate(names):
            dash = DASHES[k % len(DASHES)]
            ax.plot(slots, means[:, k], dash, color=PALETTE[k], marker=marker, label=plain(name))
    # In the first slots a mean can be K times its last value, which would flatten the rest.
    top = 1.6 * means[len(means) // 2 :].max() or 1
    ax.set(xlabel="Slot", ylabel=f"Mean rate so far ({per.name})", ylim=(0, top))
    ax.set_xlim(slots[0] - 0.5, end - 0.5)
    whole_ticks(ax.xaxis)
    add_legend(ax, ncols=4, fontsize="small", columnspacing=1.2)
    return ax


def _split_off_top(ax: Axes) -> Axes:
    if (cell := ax.get_subplotspec()) is None:
        raise ValueError("ax is no subplot, so it cannot be split in two; pass plt.subplots()[1]")
    halves = cell.subgridspec(2, 1)
    ax.set_subplotspec(halves[1])
    return ax.figure.add_subplot(halves[0], sharex=ax)


def _draw_power(ax: Axes, power: Float[np.ndarray, "slots K"], first: int) -> AxesImage:
    slots, users = power.shape
    extent = (first - 0.5, first + slots - 0.5, users - 0.5, -0.5)
    image = ax.imshow(
        power.T,
        "Blues",
        aspect="auto",
        origin="upper",
        extent=extent,
        vmin=0,
        vmax=power.max() or 1,
    )
    ax.set_ylabel("User")
    ax.tick_params(labelbottom=False)
    return image
