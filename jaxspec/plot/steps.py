"""How a method converges."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from jaxspec.model import validation as v
from jaxspec.model.solution import Solution
from jaxspec.plot import inputs
from jaxspec.plot.labels import add_legend
from jaxspec.plot.looks import axes_or_new, dashes_for, looks_for, whole_ticks
from jaxspec.plot.text import plain
from jaxspec.studies.figures import BITS

OBJECTIVE = "Objective (with rates in nats)"
# The title of each history that is not a rate, and whether it falls through many decades.
_HISTORIES = {
    "objective": (OBJECTIVE, False),
    "kkt_residual": ("KKT residual (relative)", True),
    "change": ("Change in power (on the scale of tol)", True),
}
_RATES = {"sum_rate": "Sum-rate", "dual_value": "Dual value"}


def convergence(
    solutions: Mapping[str, Solution] | Solution,
    *,
    of: str = "sum_rate",
    ax: Axes | None = None,
) -> Axes:
    """Draw a value after each step, as its mean over the channels. A marker shows the last change.

    Args:
        solutions: from `solve(..., history=True)`, or a dict of them by their labels.
        of: a name in `Solution.history`, such as "objective" or "kkt_residual".
    """
    means, channels = {}, 1
    for label, result in inputs.by_label("solutions", solutions).items():
        solution = inputs.unwrapped(result)
        name = f"solutions[{label!r}]" if label else "the solution"
        if not isinstance(solution, Solution) or solution.history is None:
            raise ValueError(f"{name} has no history; pass jaxspec.solve(..., history=True)")
        rank = np.ndim(solution.status)
        v.require_choice(
            "of", of, tuple(k for k, x in solution.history.items() if x.ndim == rank + 1)
        )
        steps = inputs.as_array(name, solution.history[of])
        steps = steps.reshape(-1, steps.shape[-1])
        valid = ~np.isnan(np.ravel(solution.sum_rate))
        if not valid.any():
            raise ValueError(f"every channel of {name} is invalid, so there is nothing to draw")
        mean = steps[valid].mean(0) * (BITS.per_nat if of in _RATES else 1)
        last = np.flatnonzero(np.r_[True, mean[1:] != mean[:-1]])[-1]
        means[label] = mean[: last + 1], inputs.caveats(solution, valid)
        channels = max(channels, len(steps))
    ax, longest = axes_or_new(ax), max(2, *(len(mean) for mean, _ in means.values()))
    dashes = dashes_for(ax)
    for label, style in looks_for(means, ax).items():
        mean, note = means[label]
        held = np.pad(mean, (0, longest - len(mean)), "edge")
        style |= {"label": style["label"] + note, "markevery": [len(mean) - 1]}
        ax.plot(np.arange(1, longest + 1), held, linestyle=next(dashes), **style)
    title, falls = _HISTORIES.get(of, (plain(of), False))
    title = f"{_RATES[of]} (bits)" if of in _RATES else title
    ax.set(xlabel="Step", ylabel=title + "\nmean over the channels" * (channels > 1))
    if falls and any((mean > 0).any() for mean, _ in means.values()):
        ax.set_yscale("log")
    whole_ticks(ax.xaxis)
    add_legend(ax)
    return ax
