"""The search for multi-cell OFDMA, where one price on each station's power serves all its links.

At fixed prices every tone is a problem of its own. In a *sweep*, each station in turn gives every
tone to the link that would earn most there,

    weight * rate - (price + interference price) * power,

at the power that `moves.pricing` gives it; or to none. That costs K S operations a tone. A round

1. sweeps while it sets the prices so that the budgets hold, and keeps the best allocation;
2. gives every tone other powers at random, and sweeps those at the same prices;
3. takes the tones that have gained.

The goal's slopes are the weights, and add to the prices. For efficiency, that is Dinkelbach's
method. It heeds masks, caps and the stations' budgets. Other constraints it only `clip`s to.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxspec.goals.goal import Goal
from jaxspec.kernels import curve, lanes
from jaxspec.kernels.assignment import groups_of, members_of, over_group
from jaxspec.kernels.block import Block, PerLane, PerUser, Power
from jaxspec.kernels.constraints import Budgets
from jaxspec.kernels.folding import fold, received
from jaxspec.kernels.limits import most_power, upper_bounds
from jaxspec.kernels.method import Count, Done, GoalMethod, Start, Steps, goal_value
from jaxspec.kernels.senders import Senders
from jaxspec.methods.constrained.incumbent import assess
from jaxspec.methods.equal_power import equal_power
from jaxspec.moves import draws
from jaxspec.moves.pricing import spend_budget

Sent = Float[Array, "S N lanes"]

# The sweeps of step 1 in the first round and in the others, and those of step 2.
FIRST_SWEEPS, BUDGET_SWEEPS, TRIAL_SWEEPS = 8, 2, 3
# The rounds are this work over K S N, between the next two.
WORK, LEAST_ROUNDS, MOST_ROUNDS = 2e5, 8, 120
# It stops after some rounds in a row that gain less than this share: the first number of them, and
# the second over the tones, since each round tries every tone once.
PATIENCE, TRIALS, LEAST_GAIN = 6, 60, 1e-5
# Step 2 switches off this share of the powers, and scales the others by up to so many decades.
SWITCH_OFF, DECADES = 0.25, 1.0


class _Cells(NamedTuple):
    link: Int[Array, "S N lanes"]
    power: Sent
    worth: Sent  # the share of its weight that a nat is worth: less, if only its cap holds it back
    price: Float[Array, "S lanes"]


class _Search(NamedTuple):
    now: _Cells
    best: Power
    value: PerLane
    age: Steps


class _Slopes(NamedTuple):
    weights: PerUser
    price: PerUser


@dataclasses.dataclass(frozen=True, kw_only=True)
class CellSearch(GoalMethod):
    """A step is a round. The goal must be pooled, and the problem `orthogonal`."""

    goal: Goal
    effort: float

    traced_settings = ("goal", "effort")

    def steps_allowed(self, users: int, tones: int) -> int:
        rounds = np.clip(WORK / (users**1.5 * tones), LEAST_ROUNDS, MOST_ROUNDS)
        return 1 + int(self.effort * rounds)

    def start(self, block: Block, given: Start) -> _Search:
        power = equal_power(block)
        if given.power is not None:
            start, usual = (assess(block, self.goal, x) for x in (given.power, power))
            power = jnp.where(start.value > usual.value, start.power, power)
        senders = Senders.of(block, power > 0)
        assert senders.link is not None
        sent = senders.pick(power)
        now = _Cells(senders.link, sent, jnp.ones_like(sent), jnp.zeros_like(sent[:, 0]))
        value = goal_value(self.goal, block, *_totals(block, now))
        return _Search(now, power, value, jnp.zeros(value.shape, jnp.int32))

    def step(self, block: Block, state: _Search, count: Count) -> tuple[_Search, Done]:
        sweeps = jnp.where(count == 0, FIRST_SWEEPS, BUDGET_SWEEPS)

        def sweep(number: Count, carry: tuple[_Cells, _Cells]) -> tuple[_Cells, _Cells]:
            """Steps 1 and 2 share one loop, so that a sweep is compiled once."""
            (now, trial), is_trial = carry, number >= sweeps
            trial = lanes.choose(number == sweeps, _shaken(block, now, count), trial)
            trial = _sweep(block, self._slopes(block, now), trial, keeps_budgets=~is_trial)
            return lanes.choose(is_trial, now, trial), trial

        now, trial = lax.fori_loop(0, sweeps + TRIAL_SWEEPS, sweep, (state.now, state.now))
        senders = _senders(block, now)
        power = Budgets(block.budget).scaled_to_fit(senders.place(now.power))
        value = goal_value(
            self.goal, block, *_totals(block, now._replace(power=senders.pick(power)))
        )
        age = jnp.where(value > state.value + LEAST_GAIN * abs(state.value), 0, state.age + 1)
        best = lanes.choose(value > state.value, (power, value), (state.best, state.value))

        slopes = self._slopes(block, now)
        gains = _tone_values(block, slopes, trial) > _tone_values(block, slopes, now)
        now = lanes.choose(gains, trial._replace(price=now.price), now)
        patience = jnp.maximum(self.effort**0.5 * (PATIENCE + TRIALS / block.tones), 2)
        return _Search(now, *best, age), age >= patience

    def finish(self, block: Block, state: _Search) -> Power:
        return state.best

    def _slopes(self, block: Block, now: _Cells) -> _Slopes:
        """Scaled so that the largest weight is 1, and so a price keeps its meaning."""
        slopes = jax.grad(lambda *x: goal_value(self.goal, block, *x).sum(), (0, 1))
        by_rate, by_spent = slopes(*_totals(block, now))
        unit = lanes.largest(by_rate)
        return _Slopes(lanes.divide(by_rate, unit), lanes.divide(-by_spent, unit))


def _sweep(block: Block, slopes: _Slopes, first: _Cells, keeps_budgets: Array) -> _Cells:
    given, upper = block.constraints, jnp.minimum(upper_bounds(block), most_power(block))
    members = members_of(given, block.users)
    budget = over_group(given, block.budget, "sum")
    if given.station_budget is not None:
        budget = jnp.minimum(budget, given.station_budget[np.array(given.station)])
    budget, links = budget[members[:, 0]], jnp.asarray(members, jnp.int32)
    tone, lane = np.indices(block.noise.shape[1:], np.int32, sparse=True)

    def crosstalk(tx: Array, rx: Array) -> Array:
        entries = block.crosstalk.at[tx, rx, tone, lane]
        return lanes.stored(entries.get(mode="promise_in_bounds", wrap_negative_indices=False))

    def update(station: Count, carry: tuple[_Cells, Sent]) -> tuple[_Cells, Sent]:
        (link, power, worth, price), heard = carry
        senders, own = _senders(block, carry[0]), links[station]
        is_own = (jnp.arange(len(link)) == station)[:, None, None]
        others, weights = jnp.where(is_own, 0, power), worth * senders.pick(slopes.weights[:, None])
        caused = crosstalk(link[station], link) * power[station]
        without = lanes.stored(jnp.maximum(heard - caused, senders.pick(block.noise)))
        loss = lanes.stored(curve.loss_by_interference(others, heard, weights))
        # The others' loss is convex, so leaving the tone gains them more than its slope says.
        freed = weights * curve.rate_between(others / heard, others / without) - loss * caused

        # `[S, M, N, lanes]`, for the station's M links.
        outgoing = crosstalk(own[:, None, None], link[:, None])
        incoming = crosstalk(link[:, None], own[:, None, None])
        interference = lanes.stored(block.noise[own] + fold(jnp.add, incoming * others[:, None]))
        cost = lanes.stored(slopes.price[own, None] + fold(jnp.add, outgoing * loss[:, None]))
        weight, most = slopes.weights[own, None] + 0 * cost, upper[own]
        if given.max_sinr is not None:
            most = jnp.minimum(most, given.max_sinr[own] * interference)
        level = jnp.where(weight > 0, weight / (cost + price[station]), 0)
        wanted = lanes.stored(curve.best_power(level, interference, most))
        value = weight * curve.link_rate(wanted, interference) - (cost + price[station]) * wanted
        # Where no link gains at this price, the nearest to it stands by for a lower one.
        nearness = -1 / (1 + curve.over(level, interference))
        value, best = lanes.best(lanes.stored(jnp.where(wanted > 0, value, nearness - (most == 0))))
        is_off = (value < fold(jnp.add, freed)) & (value > 0)

        wanted, interference, cost, most, weight = (
            lanes.stored(lanes.pick(x, best)) for x in (wanted, interference, cost, most, weight)
        )
        terms = interference, cost, jnp.where(is_off, 0, most), weight
        sent, own_price = lax.cond(
            keeps_budgets,
            lambda: spend_budget(*terms, budget[station], price[station]),
            lambda: (jnp.where(is_off, 0, wanted), price[station]),
        )
        share = jnp.ones_like(sent)
        if (
            given.max_sinr is not None
        ):  # It can make up for more interference, at its cost of power.
            is_capped = (sent >= most) & (most < lanes.pick(upper[own], best))
            share = jnp.where(
                is_capped, lanes.divide((cost + own_price) * (interference + sent), weight), 1
            )
        row = _Cells(own[best], sent, jnp.minimum(share, 1), own_price)
        now = jax.tree.map(lambda whole, x: whole.at[station].set(x), carry[0], row)
        heard = without + crosstalk(own[best], link) * sent
        return now, jnp.where(is_own, interference, heard)

    return lax.fori_loop(0, len(members), update, (first, _heard(block, first)))[0]


def _shaken(block: Block, now: _Cells, count: Count) -> _Cells:
    """A station that is silent on a tone tries its mean power there."""
    stations, tones, _ = now.power.shape
    draw = draws.for_each_power(count, stations, tones, now.power.dtype)
    power = jnp.where(now.power > 0, now.power, now.power.mean(1, keepdims=True))
    power *= 10 ** (DECADES * (2 * draw[..., 0] - 1))
    return now._replace(power=jnp.where(draw[..., 1] < SWITCH_OFF, 0, power))


def _senders(block: Block, now: _Cells) -> Senders:
    return Senders(groups_of(block.constraints, block.users), now.link)


def _heard(block: Block, now: _Cells) -> Sent:
    senders = _senders(block, now)
    return senders.pick(block.noise) + received(senders.crosstalk(block.crosstalk), now.power)


def _rates(block: Block, now: _Cells) -> Sent:
    cap = block.constraints.max_sinr
    cap = None if cap is None else _senders(block, now).pick(cap)
    return lanes.stored(curve.capped_rate(now.power, _heard(block, now), cap))


def _totals(block: Block, now: _Cells) -> tuple[PerUser, PerUser]:
    """Each link's rate and power."""
    place = _senders(block, now).place
    return lanes.total(place(_rates(block, now)), 1), lanes.total(place(now.power), 1)


def _tone_values(block: Block, slopes: _Slopes, now: _Cells) -> Float[Array, "N lanes"]:
    weights, price = (_senders(block, now).pick(x[:, None]) for x in slopes)
    return lanes.total(weights * _rates(block, now) - (price + now.price[:, None]) * now.power)
