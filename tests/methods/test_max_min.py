"""Max-min on one tone, against bisection in many digits, eigenvalues and a linear program."""

import cases
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import jaxspec as js

pytestmark = pytest.mark.slow

COUNT, USERS = 32, 6
STATION = np.array([0, 0, 1, 1, 2, 2])


def arrays_for(seed, apart=1.0, snr_db=120):
    """Every kind of constraint, on two groups of links whose coupling is scaled by `apart`."""
    rng = np.random.default_rng(seed)
    arrays = cases.small_arrays(seed, COUNT, 1, USERS)
    group = np.arange(USERS) < 3
    arrays["crosstalk"] *= np.where(group[:, None] == group, 1, apart)
    snr = np.logspace(0, snr_db / 10, COUNT)[:, None, None]
    arrays["noise"] = rng.uniform(0.1, 1, (COUNT, 1, USERS)) / snr
    arrays["weights"] *= rng.random((COUNT, USERS)) < 0.9
    arrays["min_rate"] = rng.uniform(0, 1.3, (COUNT, USERS)) * (rng.random((COUNT, USERS)) < 0.4)
    arrays["max_sinr"] = 10 ** rng.uniform(0.2, 2, (COUNT, 1, USERS))
    arrays["station_budget"] = rng.uniform(0.5, 4, (COUNT, 3))
    return arrays


def problem_of(arrays):
    return js.Problem(**arrays, station=STATION)


def least_powers(channel, rates):
    """In 40 digits, or None if the rates are out of reach."""
    sinr = [mpmath.expm1(rate) for rate in rates]
    matrix = mpmath.eye(USERS)
    for rx, tx in np.argwhere(1 - np.eye(USERS)).tolist():
        matrix[rx, tx] = -sinr[rx] * channel["crosstalk"][0, tx, rx]
    power = np.array(list(mpmath.lu_solve(matrix, sinr * channel["noise"][0])))
    fits = (
        (power >= -1e-30).all()
        and (power <= np.minimum(channel["budget"], channel["mask"][0])).all()
        and (power.reshape(3, 2).sum(1) <= channel["station_budget"]).all()
        and (sinr <= channel["max_sinr"][0]).all()
    )
    return power.astype(float) if fits else None


@mpmath.workdps(40)
def bisect(channel, slope, base):
    def powers_at(level):
        return least_powers(channel, [max(level * w, r) for w, r in zip(slope, base, strict=True)])

    low, high = mpmath.mpf(0), mpmath.mpf(16)
    if powers_at(low) is None:
        return None, None
    for _ in range(70):
        middle = (low + high) / 2
        low, high = (low, middle) if powers_at(middle) is None else (middle, high)
    return float(low), powers_at(low)


@pytest.mark.parametrize("apart", [1, 1e-9, 0])
def test_the_level_and_the_powers_are_those_of_bisection_in_many_digits(apart):
    arrays = arrays_for(1, apart)
    solution = jax.device_get(js.solve(problem_of(arrays), goal="max-min"))
    for i in (0, 1, 2, 7, 13, 20, 26, 30, 31):
        channel = {name: x[i] for name, x in arrays.items()}
        level, power = bisect(channel, channel["weights"], channel["min_rate"])
        if level is None:
            assert solution.status[i] == js.Status.INFEASIBLE
            share, power = bisect(channel, channel["min_rate"], np.zeros(USERS))
            np.testing.assert_allclose(solution.rates[i], share * channel["min_rate"], 1e-11)
        else:
            assert solution.status[i] == js.Status.CONVERGED
            np.testing.assert_allclose(solution.objective[i], level, 1e-11)
        np.testing.assert_allclose(solution.power[i, 0], power, 1e-8, 1e-30)


def is_reachable(channel, rates):
    sinr, noise = np.expm1(rates), channel["noise"][0]
    rows = sinr[:, None] * channel["crosstalk"][0].T * (1 - np.eye(USERS)) - np.eye(USERS)
    found = linprog(
        np.zeros(USERS),
        np.vstack([rows / noise[:, None], np.arange(3)[:, None] == STATION]),
        np.concatenate([-sinr, channel["station_budget"]]),
        bounds=[(0, top) for top in np.minimum(channel["budget"], channel["mask"][0])],
    )
    return found.status == 0 and (sinr <= channel["max_sinr"][0]).all()


@given(st.integers(0, 10**6), st.sampled_from([1, 1e-4, 0]))
def test_everyone_gets_what_it_asks_and_a_linear_program_finds_no_more(seed, apart):
    arrays = arrays_for(seed, apart, snr_db=30)
    problem = problem_of(arrays)
    solution = jax.device_get(js.solve(problem, goal="max-min"))
    cases.assert_feasible(problem, solution.power)
    met = solution.status == js.Status.CONVERGED
    assert (solution.status[~met] == js.Status.INFEASIBLE).all()
    asked = np.maximum(arrays["weights"] * solution.objective[:, None], arrays["min_rate"])
    np.testing.assert_allclose(cases.rates(problem, solution.power)[met], asked[met], 1e-11)
    for i in range(seed % 8, COUNT, 8):
        channel = {name: x[i] for name, x in arrays.items()}
        more = channel["weights"] * solution.objective[i] * 1.0001 * met[i]
        assert not is_reachable(channel, np.maximum(more, channel["min_rate"]))


@pytest.mark.parametrize(("apart", "noise"), [(1, 1), (1e-7, 1e-12), (0, 1e-12), (1e-12, 1e-20)])
def test_many_links_with_one_station_have_the_perron_root(apart, noise):
    rng, links = np.random.default_rng(0), 60
    crosstalk = 10 ** rng.uniform(-6, 0, (links, links)) * (1 - np.eye(links))
    crosstalk[30:, 30:] = crosstalk[:30, :30] * (1 - 1e-6)
    crosstalk[30:, :30] *= apart
    crosstalk[:30, 30:] *= apart
    sigma = noise * 10 ** rng.uniform(-2, 0, links)
    problem = js.Problem(sigma[None], crosstalk[None], 2.0, station=[0] * links, station_budget=2.0)
    solution = js.solve(problem, goal="max-min")
    root = np.linalg.eigvals(crosstalk.T + sigma[:, None] / 2).real.max()
    np.testing.assert_allclose(np.expm1(cases.rates(problem, solution.power)), 1 / root, 1e-10)
    np.testing.assert_allclose(solution.power.sum(), 2, 1e-12)
    assert solution.status == js.Status.CONVERGED and solution.steps <= 12


def awkward_arrays():
    arrays = arrays_for(2)
    arrays["weights"][:6], arrays["min_rate"][:6] = 1, [0.01, 0, 0, 0, 0, 0]
    arrays["budget"][0, 1] = arrays["mask"][1, 0, 2] = arrays["station_budget"][2, 1] = 0
    arrays["noise"][3, 0, 4], arrays["weights"][4] = np.inf, 0
    arrays["noise"][5, 0, 1], arrays["min_rate"][5, 1] = np.inf, 0.1
    arrays["noise"][6, 0, 1], arrays["weights"][6, 1], arrays["min_rate"][6] = np.inf, 0, 0
    arrays["max_sinr"][7] = arrays["mask"][7] = arrays["station_budget"][7] = np.inf
    arrays["min_rate"][8] = 1e4
    return arrays


def test_a_user_that_can_get_nothing_leaves_only_the_targets():
    solution = jax.device_get(js.solve(problem_of(awkward_arrays()), goal="max-min"))
    assert solution.status[:9].tolist() == [0, 0, 0, 0, 0, 4, 0, 0, 4]
    np.testing.assert_allclose(solution.rates[:6], [[0.01, 0, 0, 0, 0, 0]] * 6, 1e-12)
    assert not solution.objective[:6].any() and (solution.objective[6:9] > 0).all()


@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-11), (False, 2e-5)])
@pytest.mark.parametrize("unit", [1e6, 1e-13])
def test_the_unit_the_precision_and_the_neighbours_do_not_matter(x64, tolerance, unit):
    arrays = awkward_arrays()
    expected = jax.device_get(js.solve(problem_of(arrays), goal="max-min"))
    for name in ("noise", "budget", "mask", "station_budget"):
        arrays[name] *= unit
    with jax.enable_x64(x64):
        solution = js.solve(
            problem_of({name: x[::-1] for name, x in arrays.items()}), goal="max-min"
        )
    np.testing.assert_array_equal(solution.status, expected.status[::-1])
    np.testing.assert_allclose(solution.rates, expected.rates[::-1], tolerance)


def test_derivatives_match_differences_in_every_argument():
    def outputs(problem):
        solution = js.solve(problem, goal="max-min")
        return jnp.column_stack([solution.power[:, 0], solution.rates, solution.objective])

    problem, rng = problem_of(arrays_for(3)), np.random.default_rng(0)
    turn = jax.tree.map(lambda x: x * rng.normal(size=x.shape), problem)
    change = jax.jvp(outputs, (problem,), (turn,))[1]
    up, down = (
        outputs(jax.tree.map(lambda x, t, h=h: x + h * t, problem, turn)) for h in (1e-6, -1e-6)
    )
    np.testing.assert_allclose(change, (up - down) / 2e-6, 1e-4, 1e-6)

    def gradient(problem):
        return cases.finite_part(jax.grad(lambda p: outputs(p).sum())(problem), problem)

    along = jax.tree.leaves(jax.tree.map(jnp.vdot, gradient(problem), turn))
    assert np.all(along)
    np.testing.assert_allclose(sum(along), change.sum(), 1e-9)
    gradient(problem_of(awkward_arrays()))
