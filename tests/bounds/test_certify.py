import itertools

import jax
import numpy as np
import pytest
from cases import unit_diagonal
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import jaxspec as js
from jaxspec.bounds import boxes, branching
from jaxspec.bounds.tones import as_tones

Outcome = js.Certificate.Outcome


def objective(noise, crosstalk, power, weights=1.0):
    others = crosstalk * (1 - np.eye(noise.shape[-1]))
    floor = noise + (others * power[..., None]).sum(-2)
    return (weights * np.log1p(power / floor)).sum((-2, -1))


def random_channel(rng, tones, users):
    """Any SNR and coupling, with weights, masks, and some zeros and infinities."""

    def spread(low, high, shape, rare):
        values = 10 ** rng.uniform(low, high, shape)
        return np.where(rng.random(shape) < 0.08, rare, values)

    return {
        "noise": spread(-3, 0, (tones, users), np.inf) * 10 ** rng.uniform(-6, 2),
        "crosstalk": unit_diagonal(
            spread(-2, 0, (tones, users, users), 0) * 10 ** rng.uniform(-3, 1)
        ),
        "budget": spread(-1, 1, users, 0),
        "weights": spread(-0.5, 0.5, users, 0),
        "mask": spread(-1, 1.5, (tones, users), 0),
    }


def brute_force(channel, levels):
    """The best point of a grid that is dense near zero, where the rates change fastest."""
    tones, users = channel["noise"].shape
    shares = np.r_[0, np.geomspace(1e-7, 0.1, levels // 2), np.linspace(0.2, 1, levels // 2)]
    power = np.stack(np.meshgrid(*[shares] * (tones * users)), -1).reshape(-1, tones, users)
    power = np.minimum(
        power / np.maximum(power.sum(1, keepdims=True), 1) * channel["budget"], channel["mask"]
    )
    values = objective(channel["noise"], channel["crosstalk"], power, channel["weights"])
    return power[values.argmax()], values.max()


@pytest.fixture(scope="module")
def known(best_known):
    return js.Problem(best_known["noise"], best_known["crosstalk"], best_known["budget"])


def test_proves_the_best_known_within_one_percent(known, best_known):
    certificate = js.certify(known, best_known["best_power"])
    assert (certificate.upper_bound >= best_known["best_sum_rate"]).all()
    assert (certificate.outcome == Outcome.REACHED).mean() >= 0.99
    np.testing.assert_array_equal(
        certificate.rel_gap <= 0.01, certificate.outcome == Outcome.REACHED
    )
    np.testing.assert_allclose(certificate.objective, best_known["best_sum_rate"], rtol=1e-9)
    gap = (certificate.upper_bound - best_known["best_sum_rate"]) / certificate.upper_bound
    np.testing.assert_allclose(certificate.rel_gap, gap, atol=1e-9)


def test_a_poor_power_gets_a_tight_bound_that_follows_rel_gap(known, best_known):
    best = best_known["best_sum_rate"][::25]
    loose, tight = (js.certify(known[::25], np.zeros((12, 4)), gap) for gap in (0.05, 0.001))
    assert (tight.outcome == Outcome.DUAL_LIMIT).all() and (tight.rel_gap == 1).all()
    assert (best <= tight.upper_bound).all() and (tight.upper_bound <= 1.005 * best).all()
    assert (tight.upper_bound < loose.upper_bound).all() and (
        loose.upper_bound <= 1.06 * best
    ).all()


@pytest.mark.parametrize("max_work", [1, 300, 3000])
def test_the_bound_stays_true_when_the_work_runs_out(known, best_known, max_work):
    certificate = js.certify(known[:10], best_known["best_power"][:10], 1e-4, max_work=max_work)
    assert (certificate.outcome == Outcome.WORK_LIMIT).all()
    assert (best_known["best_sum_rate"][:10] < certificate.upper_bound).all()
    assert np.isfinite(certificate.upper_bound).all()


def test_the_bound_stays_true_when_the_memory_runs_out(known, best_known, monkeypatch):
    monkeypatch.setattr(branching, "_OPEN_NUMBERS", 8)
    monkeypatch.setattr(branching, "_ROUND", 4)
    certificate = js.certify(known[:5], np.zeros((12, 4)), 1e-3, max_work=3e4)
    assert (best_known["best_sum_rate"][:5] < certificate.upper_bound).all()


@given(st.integers(0, 2**32 - 1), st.sampled_from([(1, 2, 300), (1, 3, 44), (2, 2, 16)]))
def test_never_below_brute_force(seed, size):
    channel = random_channel(np.random.default_rng(seed), *size[:2])
    power, best = brute_force(channel, size[2])
    for start in (power, 0 * power):
        certificate = js.certify(js.Problem(**channel), start, 1e-4, max_work=2e5)
        assert certificate.upper_bound >= best
        if size[0] == 1:  # One tone has no duality gap, so only the grid's coarseness is left.
            assert certificate.upper_bound <= 1.03 * best
    assert js.certify(js.Problem(**channel), power, 0.9).objective == pytest.approx(best)


@given(st.integers(0, 2**32 - 1))
def test_a_box_bounds_every_point_in_it(seed):
    rng = np.random.default_rng(seed)
    channel = random_channel(rng, 200, 3) | {"budget": np.ones(3), "mask": np.ones((200, 3))}
    channel["crosstalk"] = channel["crosstalk"] * (1 - np.eye(3))
    prices = rng.choice([0, 0.1, 10], 3)
    high = 10 ** rng.uniform(-5, 0, (3, 200))
    low = high * rng.choice([0, 1e-6, 0.1, 0.9, 1 - 1e-13, 1], high.shape)
    with np.errstate(all="ignore"), pytest.MonkeyPatch.context() as patch:
        patch.setattr(boxes, "_SHRINK_PASSES", 0)  # Shrinking keeps the maxima only.
        tones = as_tones(**channel).at(prices)
        low, high = low * tones.cap, high * tones.cap
        bound = boxes.tighten(tones, boxes.Boxes(np.arange(200), low, high, high, np.inf)).bound
    shares = np.array(list(itertools.product([0, 1e-4, 0.01, 0.3, 0.7, 1], repeat=3)))
    power = (low.T + shares[:, None] * (high - low).T)[..., None, :]
    rates = objective(
        channel["noise"][:, None], channel["crosstalk"][:, None], power, channel["weights"]
    )
    assert (bound >= rates - power[..., 0, :] @ prices).all()


def test_one_tone_with_eight_users_closes_to_a_thousandth():
    gains = np.random.default_rng(0).exponential(size=(6, 1, 8, 8))
    problem = js.Problem.from_gains(gains, 0.01, 1.0)
    corners = np.array(list(itertools.product([0.0, 1.0], repeat=8)))[:, None]
    powers = []
    for noise, crosstalk in zip(
        np.asarray(problem.noise), np.asarray(problem.crosstalk), strict=True
    ):
        runs = [
            optimize.minimize(
                lambda s, n, c: -objective(n, c, s[None]),
                start[0],
                (noise, crosstalk),
                bounds=[(0, 1)] * 8,
            )
            for start in corners[np.argsort(objective(noise, crosstalk, corners))[-8:]]
        ]
        powers.append(min(runs, key=lambda run: run.fun).x[None])
    certificate = js.certify(problem, np.array(powers), 1e-3)
    assert (certificate.outcome == Outcome.REACHED).all() and (certificate.prices == 0).all()
    blind = js.certify(problem, np.zeros((1, 8)), 1e-3).upper_bound
    assert (certificate.objective <= blind).all() and (blind <= 1.002 * certificate.objective).all()


def test_many_users_get_a_useful_bound_from_their_groups():
    # Six rooms of four users, shuffled. Within a room only one can talk; between rooms all can.
    room = np.random.default_rng(0).permutation(24) // 4
    crosstalk = unit_diagonal(np.where(room[:, None] == room, 2.0, 0))
    problem = js.Problem(np.full((1, 24), 0.01), crosstalk[None], 1)
    bound = js.certify(problem, np.zeros((1, 24)), max_work=1e5).upper_bound
    assert 6 * np.log(101) <= bound <= 1.03 * 6 * np.log(101)


def test_water_filling_and_its_price():
    problem = js.Problem(np.array([[1.0], [4], [6], [3]]), np.ones((4, 1, 1)), 10)
    certificate = js.certify(problem, [[5], [2], [0], [3]], 1e-8)
    optimum = np.log(6 * 1.5 * 2)
    assert optimum < certificate.upper_bound < optimum * (1 + 1e-8)
    assert certificate.prices == pytest.approx([1 / 6])
    assert certificate.outcome == Outcome.REACHED and certificate.upper_bound.shape == ()


def test_a_duality_gap_is_reported():
    # Two users who jam each other get one tone and two, but prices let them share the third.
    problem = js.Problem(np.full((3, 2), 0.1), np.full((3, 2, 2), 1e3), [1, 1])
    certificate = js.certify(problem, [[1, 0], [0, 0.5], [0, 0.5]], 1e-3)
    assert certificate.outcome == Outcome.DUAL_LIMIT
    assert certificate.upper_bound == pytest.approx(3 * np.log1p(10 / 1.5), rel=1e-3)


@pytest.mark.parametrize(
    "nothing", [{"budget": 0}, {"weights": 0}, {"mask": 0}, {"noise": np.full((2, 2), np.inf)}]
)
def test_a_channel_with_no_rate(nothing):
    arrays = {"noise": np.ones((2, 2)), "crosstalk": np.ones((2, 2, 2)), "budget": 1} | nothing
    certificate = js.certify(js.Problem(**arrays), np.zeros((2, 2)))
    assert (certificate.upper_bound, certificate.rel_gap, certificate.outcome) == (0, 0, 0)


def test_batches_units_and_float32(known, best_known):
    power, best = best_known["best_power"][:4], best_known["best_sum_rate"][:4]
    noise, crosstalk, budget = (best_known[name][:4] for name in ("noise", "crosstalk", "budget"))
    with jax.enable_x64(False):
        problem = js.Problem(noise * 1e-13, crosstalk, budget * 1e-13)
        certificate = js.certify(problem, np.stack([power * 1e-13, 0 * power]))
    assert certificate.upper_bound.dtype == np.float64 and certificate.prices.shape == (2, 4, 4)
    assert certificate.outcome.tolist() == [[Outcome.REACHED] * 4, [Outcome.DUAL_LIMIT] * 4]
    assert (best <= certificate.upper_bound).all() and (certificate.upper_bound < 1.02 * best).all()


@pytest.mark.parametrize(
    ("power", "options", "message"),
    [
        ([[0.5, 0.6], [0, 0.6]], {}, r"power.sum\(-2\)\[1\] is 1.2; that is over its budget"),
        ([[0, 0], [0.9, 0]], {}, r"power\[1, 0\] is 0.9; that is over its mask"),
        ([[0, -0.1], [0, 0]], {}, r"power\[0, 1\] is -0.1"),
        ([[0, np.nan], [0, 0]], {}, r"power\[0, 1\] is NaN"),
        ([0, 0], {}, "power has shape"),
        (np.zeros((2, 2)), {"rel_gap": 0}, "rel_gap is 0"),
        (np.zeros((2, 2)), {"rel_gap": 1}, "0.01 for 1%"),
        (np.zeros((2, 2)), {"max_work": np.nan}, "max_work is nan"),
    ],
)
def test_bad_input_is_named(power, options, message):
    problem = js.Problem(np.ones((2, 2)), np.ones((2, 2, 2)), 1, mask=0.8)
    with pytest.raises(ValueError, match=message):
        js.certify(problem, power, **options)


def test_an_snr_beyond_float64_is_refused():
    with pytest.raises(ValueError, match=r"problem\[1\] has an SNR"):
        js.certify(js.Problem([[[1.0]], [[1e-300]]], [[[1.0]]], 1e10), [[1.0]])


def test_jit_is_refused_and_what_it_let_through_is_caught():
    problem = js.Problem(np.ones((2, 2)), np.ones((2, 2, 2)), 1)
    with pytest.raises(TypeError, match="not under jit"):
        jax.jit(js.certify)(problem, np.zeros((2, 2)))
    with pytest.raises(TypeError, match="not under jit"):
        jax.jit(lambda: js.certify(problem, np.zeros((2, 2))))()
    invalid = jax.jit(lambda budget: js.Problem(problem.noise, problem.crosstalk, budget))(-1.0)
    with pytest.raises(ValueError, match=r"budget\[0\] is -1"):
        js.certify(invalid, np.zeros((2, 2)))
