"""`check` for every goal, against closed forms, SLSQP and finite differences."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import constrained_reference as reference
from checks import goal_reference as goals
from checks.constrained_reference import judge
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

import jaxspec as js
from jaxspec import Verdict
from jaxspec.checks import feasibility, prices
from jaxspec.kernels import constraints, limits

pytestmark = pytest.mark.slow

MAXIMUM, SLOPED = Verdict.LOCAL_MAXIMUM, Verdict.NOT_STATIONARY
MULTIPLIERS = {
    "budget": "multipliers",
    "min_rate": "min_rate_multipliers",
    "max_sinr": "max_sinr_multipliers",
    "station_budget": "station_multipliers",
}
POWERS = ("noise", "budget", "mask", "station_budget")


def judge_goal(name, channel, power):
    return judge(channel, power, goal=goals.GOALS[name][0])


@pytest.mark.parametrize("tones", [1, 3])
@pytest.mark.parametrize("name", goals.GOALS)
def test_slsqp_ends_at_a_maximum_and_its_start_is_not_one(name, tones):
    for seed in range(6):
        constrained = name == "least-power" or seed % 2
        channel, start = goals.random_channel(seed, tones, constrained=constrained)
        best = goals.slsqp(name, channel, start)
        better = goals.value(name, channel, best) > goals.value(name, channel, start) + 1e-9
        assert judge_goal(name, channel, start).verdict == (SLOPED if better else MAXIMUM)
        assert judge_goal(name, channel, best).verdict == MAXIMUM


@pytest.mark.parametrize("name", goals.GOALS)
@given(seed=st.integers(0, 2**16), tones=st.sampled_from([1, 3]), constrained=st.booleans())
def test_a_direction_is_feasible_and_raises_the_goal(name, seed, tones, constrained):
    channel, power = goals.random_channel(seed, tones, constrained=constrained)
    report = judge_goal(name, channel, power)
    if report.verdict == MAXIMUM:  # As when the least rate is on its cap.
        best = goals.value(name, channel, goals.slsqp(name, channel, power))
        assert best <= goals.value(name, channel, power) + 1e-9
    else:
        assert report.verdict == SLOPED and report.improvement > 0
        goals.assert_leads_up(name, channel, power, report)


@pytest.mark.parametrize("name", ["max-min", "least-power", "efficiency", "own"])
def test_each_multiplier_is_a_finite_difference_of_the_optimum(name):
    rng, seen = np.random.default_rng(0), set()
    for seed, tones in ((1, 1), (2, 1), (3, 3), (4, 3), (5, 3)):
        channel, start = goals.random_channel(seed, tones)
        channel["budget"] = 1.3 * start.sum(0)
        channel["station_budget"] = np.bincount(channel["station"], 1.2 * start.sum(0))
        power = goals.slsqp(name, channel, start)
        report = judge_goal(name, channel, power)
        assert report.verdict == MAXIMUM
        for bound, field in MULTIPLIERS.items():
            change = 1e-5 * channel[bound] * rng.uniform(0, 1, channel[bound].shape)
            change *= channel[bound] < 1e12
            looser = channel | {bound: channel[bound] + (-1 if bound == "min_rate" else 1) * change}
            best = goals.value(name, looser, goals.slsqp(name, looser, power))
            slope = (getattr(report, field) * change).sum()
            gain = best - goals.value(name, channel, power)
            np.testing.assert_allclose(slope, gain, rtol=1e-3, atol=1e-10)
            seen |= {bound} if slope else set()
    assert len(seen) >= (1 if name == "least-power" else 2)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("name", ["max-min", "least-power", "per-link"])
def test_the_unit_of_power_changes_nothing(name, x64):
    channel, start = goals.random_channel(3, 3)
    best = goals.slsqp(name, channel, start)
    for unit in (1e-13, 1e3)[: 1 if name == "per-link" else 2]:
        goal = js.goals.Efficiency(0.5 * unit, 2, True) if name == "per-link" else name
        scaled = channel | {x: unit * channel[x] for x in POWERS}
        with jax.enable_x64(x64):
            assert judge(scaled, unit * start, goal=goal).verdict == SLOPED
            assert judge(scaled, unit * best, goal=goal).verdict == MAXIMUM


def links(noise, crosstalk, **parts):
    """Links with budgets of 1, and the same crosstalk on each tone."""
    noise = np.array(noise, float)
    tones, users = noise.shape
    channel = {"noise": noise, "crosstalk": np.broadcast_to(crosstalk, (tones, users, users))}
    channel |= {"budget": np.ones(users), "weights": np.ones(users), "mask": np.inf}
    channel |= {"min_rate": np.zeros(users), "max_sinr": np.inf}
    return channel | {"station": np.zeros(users, int), "station_budget": np.array([np.inf])} | parts


@pytest.mark.parametrize("noise", [1e-1, 1e-12])
def test_max_min_on_one_tone_is_at_the_perron_vector(noise):
    rng = np.random.default_rng(0)
    crosstalk, noise = rng.uniform(0, 0.5, (3, 3)) * (1 - np.eye(3)), noise * rng.uniform(1, 2, 3)
    pairs = [np.linalg.eig(crosstalk.T + np.outer(noise, row)) for row in np.eye(3)]
    powers = [abs(vectors[:, values.real.argmax()]) for values, vectors in pairs]
    power = next(x / x[k] for k, x in enumerate(powers) if x[k] == x.max())[None]
    channel = links([noise], crosstalk)
    assert judge(channel, power, goal="max-min").verdict == MAXIMUM
    assert judge(channel, power / 2, goal="max-min").verdict != MAXIMUM
    assert judge(channel, np.ones((1, 3)), goal="max-min").verdict == SLOPED


ONE_WAY = np.array([[0, 0, 0.5], [0, 0, 0.5], [0, 0, 0]])
APART = linalg.block_diag(0, [[0, 0.1], [0.1, 0]])
NOISE = [[1, 0.01, 0.01], [1.2, 0.01, 0.01], [9, 0.01, 0.01]]
WATER = [0.6, 0.4, 0]  # The first user's water-filling, which gives it ln(1.6 * 4 / 3).
LEVEL = 0.01 * (1.6 * 4 / 3 - 1)  # The power that gives another that rate, alone on a tone.
MAX_MIN = {
    "those above the level are free": (APART, [WATER, [0.3, 0.1, 0], [0, 0.5, 0.5]], MAXIMUM),
    "another group is at the level": (APART, [WATER, [LEVEL, 0, 0], [0, LEVEL, 0]], MAXIMUM),
    "the least user fills badly": (APART, [[0.5, 0.5, 0], [0.3] * 3, [0.3] * 3], SLOPED),
    "one that hears it is above": (ONE_WAY, [WATER, [0.3] * 3, [0.3] * 3], MAXIMUM),
    "one that it hears is above": (ONE_WAY.T, [WATER, [0.3] * 3, [0.3] * 3], SLOPED),
    "but on a tone that it leaves": (ONE_WAY.T, [WATER, [0.3, 0.3, 0], [0, 0, 0.3]], MAXIMUM),
    "everyone is silent": (APART, np.zeros((3, 3)), SLOPED),
}  # fmt: skip


@pytest.mark.parametrize("name", MAX_MIN)
def test_max_min_on_several_tones(name):
    crosstalk, power, verdict = MAX_MIN[name]
    channel, power = links(NOISE, crosstalk), np.array(power, float).T
    report = judge(channel, power, goal="max-min")
    assert report.verdict == verdict
    if verdict == MAXIMUM:
        np.testing.assert_allclose(report.multipliers, [1 / 1.6, 0, 0], atol=1e-9)
    else:
        goals.assert_leads_up("max-min", channel, power, report)


@pytest.mark.parametrize("parts", [{"budget": [0, 1, 1]}, {"weights": [0, 0, 0]}])
def test_max_min_that_nothing_can_raise(parts):
    channel = links(NOISE, APART, **{name: np.array(x, float) for name, x in parts.items()})
    assert judge(channel, np.tile([0, 0.1, 0.1], (3, 1)), goal="max-min").verdict == MAXIMUM


@pytest.mark.parametrize("name", ["max-min", "least-power"])
@pytest.mark.parametrize(("crosstalk", "verdict"), [(0.01, MAXIMUM), (0.9, Verdict.SADDLE)])
def test_rivals_who_spread_evenly_are_at_a_saddle(name, crosstalk, verdict):
    channel, power = links(np.full((3, 3), 0.1), crosstalk), np.full((3, 3), 1 / 3)
    if name == "least-power":
        channel |= {"min_rate": reference.rates(channel, power), "budget": np.full(3, 9.0)}
    report = judge(channel, power, goal=name)
    assert report.verdict == verdict
    goals.assert_leads_up(name, channel, power, report)


@pytest.mark.parametrize("sinr", [1.0, 1e-8])
def test_least_power_on_one_tone_is_a_linear_solve(sinr):
    noise, crosstalk = np.array([0.1, 0.2, 0.05]), 0.1 * (1 - np.eye(3))
    channel = links([noise], crosstalk, min_rate=np.full(3, np.log1p(sinr)))
    power = np.linalg.solve(np.eye(3) - sinr * crosstalk.T, sinr * noise)[None]
    verdicts = [judge(channel, x * power, goal="least-power").verdict for x in (0.9, 1, 2)]
    assert verdicts == [Verdict.INFEASIBLE, MAXIMUM, SLOPED]


def test_efficiency_with_no_constraint_under_jit_and_vmap():
    # ln(1 + p) / (p + 1) is largest at p = e - 1.
    problem, goal = js.Problem([[1.0]], [[[1.0]]], budget=10.0), js.goals.Efficiency(1.0)
    power = np.array([np.e - 1, 10.0, 0.0]).reshape(3, 1, 1)
    report = jax.jit(jax.vmap(lambda x: js.check(problem, x, goal=goal)))(power)
    assert report.verdict.tolist() == [MAXIMUM, SLOPED, SLOPED]
    assert report.min_rate_multipliers is None and report.station_multipliers is None
    before, after = (np.log1p(x) / (x + 1) for x in (power, power + report.direction))
    np.testing.assert_allclose(report.improvement, (after - before).ravel(), rtol=1e-9)


@dataclasses.dataclass(frozen=True)
class Convex(js.Goal):
    """Level at a power of 1, where a curvature of 1/4 cancels the rate's."""

    curvature: float

    def value(self, rates, spent, weights):
        return (rates - spent / 2 + self.curvature * (spent - 1) ** 2 / 2).sum()


@pytest.mark.parametrize(("curvature", "verdict"), [(0.2, MAXIMUM), (0.3, Verdict.SADDLE)])
def test_a_goals_curvature_by_the_power_counts(curvature, verdict):
    problem = js.Problem([[1.0]], [[[1.0]]], budget=10.0)
    assert js.check(problem, [[1.0]], goal=Convex(curvature)).verdict == verdict


def test_fair_goals_keep_every_link_on():
    # Under strong crosstalk the sum-rate silences a link, and the fair goals do not.
    problem, power = js.Problem([[0.1, 0.1]], np.full((1, 2, 2), 0.9), budget=1.0), np.ones((1, 2))
    for goal in ("proportional-fair", "sinr-product"):
        assert js.check(problem, power, goal=goal).verdict == MAXIMUM
        assert js.check(problem, power / 2, goal=goal).verdict == SLOPED


def test_no_goal_and_no_constraint_needs_the_host():
    channel, power = goals.random_channel(0, 3)
    problem = js.Problem(**channel, max_tones=2)
    traced = jax.make_jaxpr(lambda x: js.check(problem, x, goal="max-min"))(power)
    assert "callback" not in str(traced)


def test_a_utility_need_not_be_hashable():
    @dataclasses.dataclass
    class Unhashable:
        def __call__(self, rates):
            return jnp.log(rates).sum()

    problem, power = js.Problem([[0.1, 0.1]], np.full((1, 2, 2), 0.9), budget=1.0), [[0.2, 1.0]]
    named = js.check(problem, power, goal="proportional-fair")
    report = js.check(problem, power, goal=Unhashable())
    np.testing.assert_allclose(report.improvement, named.improvement)
    with pytest.raises(ValueError, match="needs min_rate"):
        js.check(problem, power, goal="least-power")


@dataclasses.dataclass(frozen=True)
class ToneLimit(constraints.Stations):
    """A limit whose coefficients differ by tone: a power counts once, twice or not at all."""

    gains = np.array([1.0, 2.0, 0.0, 0.0])[:, None]

    def load(self, power):
        return super().load(power * self.gains)

    def load_by_tone(self, power):
        return super().load_by_tone(power * self.gains)

    def tightest(self, per_row):
        return jnp.where(self.gains > 0, super().tightest(per_row), np.inf)

    def price(self, per_row):
        return super().price(per_row) * self.gains

    def most_power(self):
        return super().most_power() / np.where(self.gains > 0, self.gains, 1)


def test_a_new_kind_of_limit_needs_no_code_here(monkeypatch):
    def power_limits(block):
        given = block.constraints
        return [constraints.Budgets(block.budget), ToneLimit(given.station_budget, given.station)]

    for module in (feasibility, prices, limits):
        monkeypatch.setattr(module, "power_limits", power_limits)
    channel = links(np.ones((4, 1)), 0.0, budget=99.0, mask=5.0, station_budget=5.0)

    def judged(*power):  # A goal of its own keeps this code out of other tests' caches.
        return judge(channel, np.array(power)[:, None], goal=total)

    def total(rates):
        return rates.sum()

    # At a price of 1/4, water-filling gives 4 - 1 and 2 - 1, which load the limit with 5.
    report = judged(3.0, 1.0, 5.0, 5.0)
    assert report.verdict == MAXIMUM
    np.testing.assert_allclose(report.station_multipliers, [0.25])
    assert judged(1.0, 2.0, 5.0, 5.0).verdict == SLOPED
    assert judged(2.0, 2.0, 5.0, 5.0).verdict == Verdict.INFEASIBLE


@pytest.mark.parametrize("tones", [1, 2])
def test_a_user_above_the_level_may_cost_it_only_what_is_within_the_tolerance(tones):
    # Silencing user 1 would raise the level by about 0.7 times its crosstalk, as a share.
    crosstalk = np.zeros((3, tones, 2, 2))
    crosstalk[:, :, 1, 0] = np.array([1e-9, 1e-5, 1e-2])[:, None]
    problem = js.Problem([[1.0, 1e-3]] * tones, crosstalk, float(tones))
    report = js.check(problem, np.ones((3, tones, 2)), goal="max-min")
    expected = [js.Verdict.LOCAL_MAXIMUM, js.Verdict.NOT_STATIONARY, js.Verdict.NOT_STATIONARY]
    assert report.verdict.tolist() == expected
