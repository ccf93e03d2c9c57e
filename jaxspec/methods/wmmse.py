"""The weighted minimum mean square error method, which is block coordinate descent on

    minimise  sum of w (e * mean square error - ln e)    over receivers, weights e and amplitudes.

Its stationary points are the weighted sum-rate's. See Shi, Razaviyayn, Luo and He, "An Iteratively
Weighted MMSE Approach to Distributed Sum-Utility Maximization for a MIMO Interfering Broadcast
Channel".
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array

from jaxspec.kernels import lanes
from jaxspec.kernels.block import Block, PerLane, PerUser, Power, own_weights
from jaxspec.kernels.curve import loss_by_interference, over
from jaxspec.kernels.limits import tone_caps
from jaxspec.kernels.marginals import Marginals, marginals
from jaxspec.kernels.method import Count, Done, Method, Start
from jaxspec.kkt.stationarity import residual
from jaxspec.moves.budget_price import Spending, budget_price, following_terms
from jaxspec.moves.starts import first_power
from jaxspec.moves.stopping import reachable, require_stopping_rule


class Iterate(NamedTuple):
    power: Power
    price: PerUser
    residual: PerLane


@dataclasses.dataclass(frozen=True, kw_only=True)
class WMMSE(Method):
    r"""WMMSE (Shi, Razaviyayn, Luo and He, 2011) for scalar links, with a budget across the tones.

    With powers S, noise plus interference X, and amplitudes :math:`v = \sqrt{S}`, a step sets the
    receivers :math:`u = v / (X + S)`, the error weights :math:`e = 1 + S / X`, and then, for all
    users at once,

    .. math:: v_k = \frac{w_k e_k u_k}{\text{price}_k + \sum_r \alpha_{kr} w_r e_r u_r^2},

    cut to the mask, at the least price that keeps the budget. Nothing is added to speed it up, so
    at high SNR it usually ends with `MAX_STEPS`. A power that starts at zero stays there. It starts
    as `IWFA` does, made feasible. Self-interference is part of X, and adds to alpha's diagonal.

    Attributes:
        tol: stop at this relative KKT residual.
    """

    tol: float = 1e-8
    max_steps: int = 500

    solves = "kkt"
    honours = ("self_interference",)
    typical_steps = 60
    steps_at_once = 10
    traced_settings = ("tol", "max_steps")

    def __post_init__(self) -> None:
        require_stopping_rule(self.tol, self.max_steps)

    def start(self, block: Block, given: Start) -> Iterate:
        power = block.clip(first_power(block, given))
        return Iterate(power, jnp.zeros_like(block.budget), jnp.zeros_like(block.budget[0]))

    def step(self, block: Block, state: Iterate, count: Count) -> tuple[Iterate, Done]:
        power, price, slopes = wmmse_step(block, state.power, state.price)
        per_power = lanes.divide(price, block.budget)
        error = stop_gradient(residual(block, state.power, own_weights(block), slopes, per_power))
        return Iterate(power, price, error), error <= reachable(self.tol, power, 64)

    def finish(self, block: Block, state: Iterate) -> Power:
        return state.power

    def observe(self, block: Block, state: Iterate) -> dict[str, Array]:
        return {"kkt_residual": state.residual}


def wmmse_step(block: Block, power: Power, guess: PerUser) -> tuple[Power, PerUser, Marginals]:
    """The next power, each budget's price times that budget, and the marginals at `power`."""
    weights = own_weights(block)
    slopes = marginals(block, power, weights)
    # Everything is in units of the user's budget, which float32 can always square.
    unit, most_power = block.budget[:, None], tone_caps(block)
    # The amplitude grows by gain / (price + denominator): the formula in the class's docstring.
    gain = over(weights[:, None] * unit, slopes.interference)
    own_loss = loss_by_interference(power, slopes.interference, weights[:, None])
    denominator = unit * (slopes.interference_price + own_loss)
    cap: Any = jnp.inf if block.mask is None else lanes.divide(block.mask, unit)
    terms = lanes.divide(power, unit), gain, denominator, cap
    price = _least_price(*stop_gradient(terms), stop_gradient(guess))
    if block.tones > 1:  # On one tone, cutting the power to its cap keeps the budget.
        price = following_terms(_spent, price, terms)
        denominator += price[:, None]
    return _grown(power, lanes.divide(gain, denominator), most_power), price, slopes


def _grown(power: Power, growth: Power, most: Power) -> Power:
    """A power of zero has its derivative from above. That may overflow, and must not spread."""
    growth = jnp.where(power > 0, growth, stop_gradient(growth))
    new = power * growth * growth
    return jnp.where(new > most, most, jnp.where((new == 0) & (power > 0), 0, new))


def _spent(price: PerUser, terms: tuple[Power, ...]) -> PerUser:
    share, gain, denominator, cap = terms
    return lanes.total(_grown(share, lanes.divide(gain, price[:, None] + denominator), cap), 1)


def _least_price(
    share: Power, gain: Power, denominator: Power, cap: Power, guess: PerUser
) -> PerUser:
    numerator, cap = jnp.sqrt(share) * gain, jnp.sqrt(cap)
    least = jnp.maximum(lanes.largest(jnp.where(cap < 1, 0, numerator - denominator), 1), 0)
    if (tones := share.shape[1]) == 1:
        return least

    def spend(price: PerUser) -> Spending:
        v = jnp.minimum(lanes.divide(numerator, price[:, None] + denominator), cap)
        spent = lanes.total(v**2, 1)
        slope = lanes.total(jnp.where(v < cap, lanes.divide(v**3, numerator), 0), 1)
        # Newton's method on 1 / sqrt(spent), which is nearly linear in the price.
        guess = price + spent * (jnp.sqrt(spent) - 1) / slope
        return Spending(spent, jnp.full_like(spent, 8 * jnp.finfo(spent.dtype).eps), guess)

    most = tones**0.5 * lanes.largest(numerator, 1)
    return budget_price(spend, jnp.ones_like(most), guess, least, most)
