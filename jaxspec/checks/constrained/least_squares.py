"""Non-negative least squares for the multipliers, by Mehrotra's interior-point method.

SciPy's solvers would not use the block structure, and would end at a vertex. Where multipliers are
not unique this ends inside their set, so that as few as possible are zero, and the critical cone
has the fewest faces.
"""

from typing import NamedTuple

import numpy as np

from jaxspec.checks.constrained.normals import Chosen, Entries, Flags, Normals, PerConstraint

_MAX_STEPS = 60
_EXACT = 1e-12  # A residual this small needs no more steps,
_GAP = 1e-10  # and nor does one whose square is within this share of the least.
_TO_BOUNDARY = 0.995


class Fit(NamedTuple):
    """`residual` is the gradient's projection on the feasible directions, and so leads up."""

    multipliers: PerConstraint
    residual: Entries
    held: Chosen  # the constraints that stop the projection
    pinned: Flags  # and the bounds that do


def fit_multipliers(gradient: Entries, normals: Normals, side: Entries, cost: PerConstraint) -> Fit:
    """Minimise |gradient - normals y - side z|^2 + |cost y|^2 over y, z >= 0.

    The rows and the columns should be scaled to about 1.
    """
    count = len(cost)

    def parts(values: np.ndarray) -> tuple[PerConstraint, Entries]:
        return values[:count], values[count:].reshape(side.shape)

    def newton_step(x: np.ndarray, dual: np.ndarray, slope: np.ndarray) -> np.ndarray:
        of_y, of_z = parts(dual / x)
        give = 1 / (side**2 + of_z)
        solve = normals.solver(of_z * give, cost**2 + of_y)

        def towards(product: np.ndarray | float, charge: float = 0.0) -> np.ndarray:
            for_y, for_z = parts(product / x - slope - charge)
            dy = solve(for_y - normals.along(side * give * for_z))
            dx = np.append(dy, give * (for_z - side * normals.times(dy)))
            return np.stack([dx, (product - dual * dx) / x - dual])

        now = np.stack([x, dual])
        trial = towards(0.0)
        reached = (now + _longest(now, trial) * trial).prod(0).mean()
        mean = now.prod(0).mean()
        # A charge that fades with the barrier keeps a multiplier that has no limit from drifting.
        barrier = mean * (reached / mean) ** 3
        step = towards(barrier - trial.prod(0), charge=barrier)
        return now + _TO_BOUNDARY * _longest(now, step) * step

    x, dual = np.ones((2, count + side.size))
    for _ in range(_MAX_STEPS if count else 0):
        y, z = parts(x)
        residual = gradient - normals.times(y) - side * z
        square = (residual**2).sum() + ((cost * y) ** 2).sum()
        if square <= _EXACT**2 or x @ dual <= max(_GAP * square, _EXACT**2):
            break
        slope = np.append(cost**2 * y - normals.along(residual), -side * residual)
        stepped = newton_step(x, dual, slope)
        if not (np.isfinite(stepped) & (stepped > 0)).all():
            break
        x, dual = stepped
    net = gradient - normals.times(x[:count])
    pinned = side * net > 0
    return Fit(x[:count], np.where(pinned, 0, net), (x > dual)[:count], pinned)


def _longest(now: np.ndarray, step: np.ndarray) -> float:
    """The largest share of `step`, up to 1, that leaves `now` non-negative."""
    return 1 / max(1.0, (-step / now).max())
