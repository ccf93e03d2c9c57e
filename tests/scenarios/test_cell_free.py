import itertools

import jax
import numpy as np
import pytest
from scipy import stats

from jaxspec import machine
from jaxspec.scenarios import cell_free

KEY = jax.random.key(3)
WATTS, NOISE = 0.1, 1.380649e-23 * 290 * 20e6 * 10**0.9


def path_gains(points, users, side, normal):
    """`[access point, user]`, by the three slopes, to the nearest of nine copies of the square."""
    copies = side * np.array(list(itertools.product((-1, 0, 1), repeat=2)))
    km = np.linalg.norm(points[:, None, None] - users[:, None] + copies, axis=-1).min(-1) / 1000
    flat, square = (15 * np.log10(0.05) + 20 * np.log10(x) for x in (0.01, km))
    loss = np.select([km <= 0.01, km <= 0.05], [flat, square], 35 * np.log10(km) - 8 * normal)
    return 10 ** (-(140.715 + loss) / 10)


def sinr(beta, pilot, pilots, power):
    """The uplink SINR of Ngo and others, a user at a time."""
    found = []
    for k, own in enumerate(beta.T):
        sharing = pilot == pilot[k]
        gamma = pilots * WATTS * own**2 / (pilots * WATTS * beta[:, sharing].sum(1) + NOISE)
        sharing[k] = False
        contamination = power[sharing] @ (gamma / own @ beta[:, sharing]) ** 2
        floor = contamination + gamma @ beta @ power + NOISE * gamma.sum()
        found.append(power[k] * gamma.sum() ** 2 / floor)
    return np.array(found)


def sinr_of(problem, power):
    """From a problem's arrays, with nothing to compile."""
    drawn = jax.device_get(problem)
    heard = np.einsum("bl,blk->bk", power, drawn.crosstalk[:, 0] * (1 - np.eye(problem.users)))
    return power / (drawn.noise[:, 0] + heard + drawn.self_interference[:, 0] * power)


@pytest.fixture(scope="module")
def standard():
    return cell_free(KEY, 256)


@pytest.mark.parametrize(("side", "pilots"), [(60.0, 3), (300.0, 1), (3000.0, 50)])
def test_the_sinrs_are_the_models_on_the_same_random_numbers(side, pilots):
    def uniform(key, shape):
        return np.array(jax.random.uniform(key, shape, "float32"), float) + 2.0**-24

    power = np.random.default_rng(0).uniform(0, WATTS, (8, 8))
    # Keep 8 users: LLVM has aborted on that size.
    got = sinr_of(cell_free(KEY, 8, 12, 8, side, pilots), power)
    for trial in range(8):
        keys = [jax.random.fold_in(jax.random.fold_in(KEY, trial), i) for i in range(3)]
        places, normal = (
            side * uniform(keys[0], (2, 20)).T,
            stats.norm.ppf(uniform(keys[1], (12, 8))),
        )
        pilot = np.array(jax.random.randint(keys[2], (8,), 0, pilots, "int32"))
        wanted = sinr(
            path_gains(places[:12], places[12:], side, normal), pilot, pilots, power[trial]
        )
        # The scenario rounds the noise density to 0.001 dB.
        np.testing.assert_allclose(got[trial], wanted, rtol=2e-4)


def test_the_defaults_give_the_rates_of_the_model_drawn_in_numpy(standard):
    rng, wanted = np.random.default_rng(0), []
    for _ in range(128):
        places = rng.uniform(0, 1000, (140, 2))
        beta = path_gains(places[:100], places[100:], 1000, rng.normal(size=(100, 40)))
        wanted.append(np.log2(1 + sinr(beta, rng.integers(20, size=40), 20, np.full(40, WATTS))))
    assert standard.tones == 1 and (np.asarray(standard.budget) == WATTS).all()
    bits = np.log2(1 + sinr_of(standard, np.full((256, 40), WATTS)))
    assert stats.ks_2samp(bits.ravel(), np.ravel(wanted)).statistic < 0.03
    assert np.percentile(bits, [5, 50]) == pytest.approx([0.27, 1.05], abs=0.025)


def test_max_min_gives_every_user_three_quarters_of_a_bit(standard):
    power = np.full((256, 40), WATTS)
    for _ in range(100):
        power /= sinr_of(standard, power)
        power *= WATTS / power.max(1, keepdims=True)
    bits = np.log2(1 + sinr_of(standard, power))  # The optimum is between the least and the most.
    assert [bits.min(1).mean(), bits.max(1).mean()] == pytest.approx([0.76, 0.76], abs=0.025)


def test_a_trial_depends_on_its_index_alone_under_jit_and_in_float32():
    draw = jax.jit(lambda first, side: cell_free(KEY, 3, 12, 8, side, first_trial=first))
    for side in (15.0, 1e3, 1e6):
        wanted = cell_free(KEY, 8, 12, 8, side)
        with jax.enable_x64(False):
            got = draw(5, side)
        assert got.noise.dtype == np.float32
        for a, b in zip(jax.tree.leaves(got), jax.tree.leaves(wanted), strict=True):
            np.testing.assert_allclose(a, np.asarray(b)[5:], rtol=1e-4)
    with jax.enable_x64(False):  # A traced side cannot be refused.
        assert all(np.isnan(draw(5, side).noise).all() for side in (-1000.0, 1.0, np.nan))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"access_points": 0}, "access_points is 0"),
        ({"users": 2.5}, "users is 2.5"),
        ({"pilots": 0}, "pilots is 0"),
        ({"pilots": 2**31}, "pilots is 2147483648; use at most"),
        ({"side": 1}, "side is 1; use a length in metres"),
        ({"side": np.inf}, "side is inf"),
        ({"side": [500, 600]}, "one number"),
        ({"users": 1000}, "at most 333 at a time"),
        ({"access_points": 10**7}, "10,000,000 access points .* 19.2 GB .* fewer access points"),
    ],
)
def test_bad_settings_are_refused(monkeypatch, settings, message):
    monkeypatch.setattr(machine, "usable_memory", lambda: 8e9)
    with pytest.raises(ValueError, match=message):
        cell_free(KEY, **settings)
