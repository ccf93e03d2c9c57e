"""Non-negative least squares for the multipliers, by a primal-dual interior-point method:

    minimise |gradient - normals y - side z|^2 + |cost y|^2  over  y, z >= 0.

The steps are those of Mehrotra's predictor-corrector method.

SciPy's solvers would not use the block structure, and would end at a vertex. Where multipliers are
not unique this ends inside their set, so that as few as possible are zero, and the critical cone
has the fewest faces.
"""

from typing import NamedTuple

import numpy as np

from jaxspec.checks.host.arrays import ByTone, ConstraintFlags, PerConstraint, ToneFlags
from jaxspec.checks.host.normals import Normals

_MAX_STEPS = 60  # A degenerate fit gains only a constant factor a step, and needs most of these.
_EXACT = 1e-12  # A residual this small needs no more steps,
_GAP = 1e-10  # and nor does one whose square is within this share of the least.
_TO_BOUNDARY = 0.995  # A step goes this share of the way to the boundary, and so stays inside.
_CENTRING_EXPONENT = 3  # The further the predictor gets, the more the barrier falls.


class NnlsSolution(NamedTuple):
    """`residual` is the gradient's projection on the feasible directions, and so leads up."""

    multipliers: PerConstraint
    residual: ByTone
    held: ConstraintFlags  # the constraints that stop the projection
    pinned: ToneFlags  # and the bounds that do


def fit_multipliers(
    gradient: ByTone, normals: Normals, side: ByTone, cost: PerConstraint
) -> NnlsSolution:
    """Solve the problem above. The rows and the columns should be scaled to about 1."""
    count = len(cost)

    def parts(values: np.ndarray) -> tuple[PerConstraint, ByTone]:
        return values[:count], values[count:].reshape(side.shape)

    def newton_step(x: np.ndarray, dual: np.ndarray, slope: np.ndarray) -> np.ndarray:
        of_y, of_z = parts(dual / x)
        inverse_pivot = 1 / (side**2 + of_z)
        solve = normals.solver(of_z * inverse_pivot, cost**2 + of_y)

        def towards(product: np.ndarray | float, penalty: float = 0.0) -> np.ndarray:
            for_y, for_z = parts(product / x - slope - penalty)
            dy = solve(for_y - normals.along(side * inverse_pivot * for_z))
            dx = np.append(dy, inverse_pivot * (for_z - side * normals.times(dy)))
            return np.array([dx, (product - dual * dx) / x - dual])

        now = np.array([x, dual])
        predictor = towards(0.0)
        reached = (now + _longest(now, predictor) * predictor).prod(0).mean()
        mean = now.prod(0).mean()
        # A linear penalty that falls with the barrier keeps an unbounded multiplier from drifting.
        barrier = mean * (reached / mean) ** _CENTRING_EXPONENT
        step = towards(barrier - predictor.prod(0), penalty=barrier)
        return now + _TO_BOUNDARY * _longest(now, step) * step

    x, dual = np.ones((2, count + side.size))
    for _ in range(_MAX_STEPS if count else 0):
        y, z = parts(x)
        residual = gradient - normals.times(y) - side * z
        square = (residual**2).sum() + ((cost * y) ** 2).sum()
        if square <= _EXACT**2:
            # The slopes, to which `dual` would converge, are zero already: even at the start.
            dual = np.minimum(dual, _EXACT**0.5)
            break
        if x @ dual <= max(_GAP * square, _EXACT**2):
            break
        slope = np.append(cost**2 * y - normals.along(residual), -side * residual)
        stepped = newton_step(x, dual, slope)
        if not (np.isfinite(stepped) & (stepped > 0)).all():
            break
        x, dual = stepped
    net = gradient - normals.times(x[:count])
    pinned = side * net > 0
    return NnlsSolution(
        multipliers=x[:count],
        residual=np.where(pinned, 0, net),
        held=(x > dual)[:count],
        pinned=pinned,
    )


def _longest(now: np.ndarray, step: np.ndarray) -> float:
    """The largest share of `step`, up to 1, that leaves `now` non-negative."""
    return 1 / max(1.0, (-step / now).max())
