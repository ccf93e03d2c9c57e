"""Self-interference and linear limits, against exact answers, SciPy and finite differences."""

import dataclasses
import inspect
import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from methods import massive
from scipy import optimize

import jaxspec as js
from jaxspec.model.fields import FIELDS

pytestmark = pytest.mark.slow

SEEDS = st.integers(0, 2**32 - 1)
HONOURED = {"auto", "priced", "gradient", "whole-bits", "max-min"}


def built(fields):
    return js.Problem.from_gains(**fields, axes="...,tone,tx,rx")


def batch_of(count, *shape):
    channels = [massive.channel(seed, *shape) for seed in range(count)]
    return channels, built(massive.stacked(channels))


def assert_gradients(fields, solved, names, rtol=1e-4):
    """Of a mix of the powers, along a random relative change in each argument."""
    rng = np.random.default_rng(0)
    mix = rng.normal(size=fields["gains"].shape[:-1])

    def loss(varied):
        return (solved(built(fields | varied)).power * mix).sum()

    slopes = jax.grad(loss)({name: fields[name] for name in names})
    for name in names:
        step = 1e-5 * fields[name] * rng.normal(size=fields[name].shape)
        up, down = (loss({name: fields[name] + x}) for x in (step, -step))
        assert abs(up - down) > 1e-9, name
        np.testing.assert_allclose((slopes[name] * step).sum(), (up - down) / 2, rtol, err_msg=name)


@given(SEEDS)
def test_rates_with_a_gap_and_a_cap(seed):
    fields = massive.channel(seed, 2, 3) | {"max_sinr": 0.9}
    power = np.random.default_rng(seed).uniform(size=(2, 3))
    weakened = fields["gains"] / (1 + np.eye(3))
    found = js.rates(built(fields | {"gap": 2}), power)
    np.testing.assert_allclose(found, massive.rates(fields | {"gains": weakened}, power), 1e-12)


def test_the_derivatives_of_the_rates_at_a_zero_gain():
    fields = massive.channel(0, 2, 3)
    fields["gains"][0, 1, 1], power = 0, np.full((2, 3), 0.5)
    found = jax.grad(lambda x: js.sum_rate(built(fields | {"gains": x}), power))(fields["gains"])
    moved = fields | {"gains": fields["gains"] + 1e-8 * (fields["gains"] == 0)}
    wanted = (massive.rates(moved, power) - massive.rates(fields, power)).sum() / 1e-8
    np.testing.assert_allclose(found[0, 1, 1], wanted, 1e-6)
    wanted = optimize.approx_fprime(
        power.ravel(), lambda x: massive.rates(fields, x.reshape(2, 3)).sum()
    )
    np.testing.assert_allclose(
        js.sum_rate_gradient(built(fields), power).ravel(), wanted, atol=1e-6
    )


def test_the_small_case():
    gains = [[[12, 0.2, 0.1], [0.3, 4, 0.1], [0.2, 0.1, 2]]]
    problem = js.Problem.from_gains(gains, 1, 10, self_interference=[3, 0.4, 0.6])
    np.testing.assert_allclose(js.solve(problem, goal="max-min").rates / np.log(2), 1.8779, 5e-5)


@given(SEEDS, st.sampled_from([1e3, 1, 1e-4, 1e-9]), st.sampled_from([30, 1, 1e-3]))
def test_max_min_is_the_perron_root(seed, noise, own):
    fields = massive.channel(seed, 1, 4, 2)
    fields["noise"] *= noise
    fields["self_interference"] *= own
    solution = js.solve(built(fields), goal="max-min")
    assert solution.status == js.Status.CONVERGED
    assert (massive.rows(fields) @ np.ravel(solution.power) <= 1 + 1e-12).all()
    found = massive.sinr(fields, np.asarray(solution.power))
    np.testing.assert_allclose(found, massive.max_min_sinr(fields), 1e-8)


@given(SEEDS, st.sampled_from([0.3, 1 - 1e-7, 1 + 1e-7, 50]))
def test_least_power_is_the_linear_solve_and_decides_feasibility(seed, share):
    fields = massive.channel(seed, 1, 4, 2)
    wanted = np.full(4, share * massive.max_min_sinr(fields))
    solution = js.solve(built(fields | {"min_rate": np.log1p(wanted)}), goal="least-power")
    assert solution.status == (js.Status.CONVERGED if share < 1 else js.Status.INFEASIBLE)
    if share < 1:
        np.testing.assert_allclose(solution.power[0], massive.least_power(fields, wanted), 1e-8)


def test_the_derivatives_of_max_min():
    fields = massive.channel(1, 1, 4, 2)
    names = ("self_interference", "limit_gains", "limit")
    assert_gradients(fields, lambda x: js.solve(x, goal="max-min"), names)


def test_limits_of_zero_and_of_infinity():
    fields = massive.channel(1, 1, 4, 2)
    free = {name: x for name, x in fields.items() if "limit" not in name}
    found = js.solve(built(fields | {"limit": [np.inf] * 2}), goal="max-min")
    np.testing.assert_allclose(np.expm1(found.rates), massive.max_min_sinr(free), 1e-8)
    fields |= {"limit": [0, np.inf], "limit_gains": np.eye(4, 2)}
    assert js.solve(built(fields), goal="max-min").power[0, 0] == 0


@pytest.mark.parametrize("update", ["sequential", "simultaneous"])
@pytest.mark.parametrize("noise", [1e-4, 1, 1e3])
def test_iwfa_gives_each_user_its_best_response(update, noise):
    fields = massive.channel(2, 4, 3, crosstalk=0.1) | {"max_sinr": 2.5}
    fields["noise"] *= noise
    solution = js.solve(built(fields), js.IWFA(update=update, tol=1e-12))
    assert solution.status == js.Status.CONVERGED
    power = np.asarray(solution.power)
    rates = massive.rates(fields, power)
    assert (massive.sinr(fields, power) <= 2.5 * (1 + 1e-9)).all()
    for user, (source, sink) in itertools.product(
        range(3), itertools.product(range(-1, 4), range(4))
    ):
        moved = power.copy()  # From another tone, or from what is unspent. The rate is concave.
        spare = (
            power[source, user] if source >= 0 else fields["budget"][user] - power[:, user].sum()
        )
        moved[sink, user] += 1e-3 * spare
        moved[source, user] -= 1e-3 * spare * (source >= 0)
        assert massive.rates(fields, moved)[user] <= rates[user] * (1 + 1e-11)


def test_wmmse_takes_the_textbooks_steps():
    fields = massive.channel(3, 1, 4)
    matrix, noise = massive.normalised(fields)
    power = fields["budget"]
    for _ in range(5):
        total = noise + power @ matrix + power
        receiver, weight = np.sqrt(power) / total, total / (total - power)
        amplitude = weight * receiver / ((matrix + np.eye(4)) @ (weight * receiver**2))
        power = np.minimum(amplitude**2, fields["budget"])
    assert (power < fields["budget"]).any()
    for method in (js.WMMSE(max_steps=5), js.FP(max_steps=5)):
        np.testing.assert_allclose(js.solve(built(fields), method).power[0], power, 1e-10)


@pytest.mark.parametrize(
    "method, extra",
    [
        (js.IWFA(tol=1e-13), {}),
        (js.IWFA(tol=1e-13), {"max_sinr": np.full((4, 3), 3.0)}),
        (js.WMMSE(tol=1e-12, max_steps=20_000), {}),
    ],
)
def test_the_derivatives_of_the_baselines(method, extra):
    fields = massive.channel(2, 4, 3, crosstalk=0.1) | extra
    names = ("gains", "self_interference", "budget", *extra)
    assert_gradients(fields, lambda x: js.solve(x, method), names)


@pytest.mark.parametrize("shape", [(1, 5, 2), (3, 3, 2), (1, 40, 4)])
def test_the_sum_rate_against_slsqp_with_its_check_and_its_bound(shape):
    channels, problem = batch_of(4, *shape)
    solution = js.solve(problem)
    best = np.array([massive.best_of_slsqp(x, runs=10)[0] for x in channels])
    assert (solution.objective >= 0.999 * best).all()
    for fields, power, value in zip(
        channels, np.asarray(solution.power), solution.objective, strict=True
    ):
        assert (massive.rows(fields) @ power.ravel() <= 1 + 1e-12).all()
        np.testing.assert_allclose(massive.rates(fields, power).sum(), value, 1e-12)
    report = js.check(problem, solution)
    assert (report.verdict == js.Verdict.LOCAL_MAXIMUM).all()
    assert (js.check(problem, 0.9 * solution.power).verdict == js.Verdict.NOT_STATIONARY).all()
    assert (js.check(problem, 1.1 * solution.power).verdict == js.Verdict.INFEASIBLE).all()
    step = 1e-5 * problem.limit
    up, down = (
        js.solve(dataclasses.replace(problem, limit=problem.limit + x)) for x in (step, -step)
    )
    rise = (report.limit_multipliers * step).sum(-1)
    np.testing.assert_allclose(rise, (up.objective - down.objective) / 2, 1e-4, atol=1e-13)
    # From a poor power, so that no bound can lean on the answer.
    certificate = js.certify(problem, 0.1 * solution.power, max_work=2e5)
    assert (certificate.upper_bound >= np.maximum(best, solution.objective)).all()
    if shape[1] < 10:  # The limits are priced tone by tone, or this would be 10% to 40%.
        assert np.median(js.certify(problem, solution, max_work=5e5).rel_gap) < 0.02
    assert certificate.limit_prices.shape == problem.limit.shape


@pytest.mark.parametrize(
    "name, goal", [("max-min", np.min), ("proportional-fair", lambda x: np.log(x).sum())]
)
def test_other_goals_under_every_constraint(name, goal):
    fields = massive.channel(4, 2, 3, 2) | {"min_rate": [0.5, 0, 0], "max_sinr": 2.0}
    fields |= {"station": [0, 0, 1], "station_budget": np.array([1.0, 2.0])}
    solution = js.solve(built(fields), "priced", goal=name)
    assert js.check(built(fields), solution, goal=name).verdict == js.Verdict.LOCAL_MAXIMUM
    best = massive.best_of_slsqp(fields, goal)[0]
    assert goal(massive.rates(fields, np.asarray(solution.power))) >= best - 1e-5
    if name == "proportional-fair":
        names = ("self_interference", "limit_gains", "limit")
        assert_gradients(fields, lambda x: js.solve(x, "priced", goal=name), names)


def test_whole_bits_against_every_loading():
    channels, problem = batch_of(4, 3, 3, 2)
    solution = js.solve(problem, "whole-bits")
    for fields, bits, power in zip(
        channels, solution.info.bits, np.asarray(solution.power), strict=True
    ):
        np.testing.assert_allclose(massive.sinr(fields, power), 2.0**bits - 1, 1e-9)
        matrix = massive.rows(fields).reshape(-1, 3, 3)
        assert (np.tensordot(matrix, power) <= 1 + 1e-12).all()
        carried, loads = np.zeros(1), np.zeros((1, len(matrix)))
        for tone in range(3):
            one = {name: fields[name][[tone]] for name in ("gains", "noise", "self_interference")}
            tried = np.array(list(itertools.product(range(6), repeat=3)))
            powers = np.array([massive.least_power(one, 2.0**x - 1) for x in tried])
            fits = (powers >= -1e-12).all(1)
            carried = (carried[:, None] + tried[fits].sum(1)).ravel()
            loads = (loads[:, None] + powers[fits] @ matrix[:, tone].T).reshape(len(carried), -1)
            carried, loads = (x[(loads <= 1).all(1)] for x in (carried, loads))
        assert bits.sum() == carried.max()


@given(SEEDS, st.booleans(), st.booleans())
def test_no_point_of_a_grid_is_above_the_bound(seed, capped, owed):
    fields = massive.channel(seed, 1, 2, 1, crosstalk=2) | {"limit_gains": np.array([[[1], [2.0]]])}
    fields |= {"max_sinr": 2.0 if capped else np.inf, "min_rate": [0.05 * owed, 0], "limit": [2.0]}
    grid = np.stack(np.meshgrid(*np.linspace(0, fields["budget"], 150).T), -1).reshape(-1, 1, 2)
    rates = massive.rates(fields, grid)
    allowed = (grid[:, 0] @ [1, 2] <= 2) & (rates >= fields["min_rate"]).all(1)
    best = np.argmax(rates.sum(1) * allowed)
    for share in (1, 0.3):
        found = js.certify(built(fields), share * grid[best], 1e-3, max_work=2e4)
        assert found.upper_bound >= rates[best].sum()
        np.testing.assert_allclose(found.objective, massive.rates(fields, share * grid[best]).sum())


@pytest.mark.parametrize("name", ["self_interference", "limit"])
def test_whatever_cannot_honour_them_refuses_by_name(name):
    fields = massive.channel(0, 1, 2, 1)
    problem = built(
        {
            key: x
            for key, x in fields.items()
            if key.startswith(name) or not FIELDS.get(key, FIELDS["noise"]).constraint
        }
    )

    class Own(js.Method):
        def start(self, block, given):
            return block.noise

    honoured = HONOURED | ({"fp", "wmmse", "iwfa"} if name == "self_interference" else set())
    for method in (*js.METHODS.keys() - honoured - {"equal-power"}, Own()):
        with pytest.raises(ValueError, match=f"cannot honour {name}"):
            js.solve(problem, method)
    for function in (getattr(js.theory, x) for x in js.theory.__all__):
        if inspect.isfunction(function) and "problem" in inspect.signature(function).parameters:
            with pytest.raises(ValueError, match=f"cannot honour {name}"):
                function(problem)


def test_an_fdma_method_of_ones_own_that_honours_self_interference_is_charged_for_it():
    @dataclasses.dataclass(frozen=True)
    class FirstLink(js.Method):
        max_steps, is_fdma, honours = 0, True, ("self_interference",)

        def start(self, block, given):
            return (0 * block.noise).at[0].set(1)

    fields = massive.channel(0, 1, 2)
    wanted = massive.rates(fields, np.array([[1.0, 0]]))
    np.testing.assert_allclose(js.solve(built(fields), FirstLink()).rates, wanted)


@pytest.mark.parametrize(
    "name, value, error",
    [
        ("self_interference", -1.0, "self_interference is -1 .*not dB"),
        ("self_interference", np.inf, "self_interference is inf"),
        ("limit_gains", np.full((4, 2), np.nan), r"limit_gains\[0, 0\] is NaN"),
        ("limit", np.array([1, -1.0]), r"limit\[1\] is -1"),
    ],
)
def test_bad_values(name, value, error):
    fields = massive.channel(0, 1, 4, 2)
    with pytest.raises(ValueError, match=error):
        built(fields | {name: value})
    problem = jax.jit(lambda x: built(fields | {name: x}))(value)
    assert js.solve(problem, goal="max-min").status == js.Status.INVALID_INPUT


@pytest.mark.parametrize(
    "changes, error",
    [
        ({"limit": None}, "limit_gains is given without limit; pass limit"),
        ({"limit_gains": None}, "limit is given without limit_gains"),
        ({"limit": [1, 2, 3]}, r"limit_gains has shape \(1, 4, 2\)"),
        ({"limit_gains": np.ones((2, 4))}, r"\[\.\.\., tone, user, limit\]"),
        ({"limit": [], "limit_gains": np.ones((4, 0))}, "limit has no entries"),
        ({"self_interference": np.ones((4, 4))}, "self_interference has shape"),
    ],
)
def test_bad_shapes(changes, error):
    with pytest.raises(ValueError, match=error):
        built(massive.channel(0, 1, 4, 2) | changes)


def test_how_the_limits_broadcast():
    fields = massive.stacked([massive.channel(seed, 1, 4, 2) for seed in range(3)])
    short = built(fields | {"limit_gains": fields["limit_gains"][:, 0]})
    np.testing.assert_array_equal(short.limit_gains, fields["limit_gains"])
    written = built(fields | {"limit_gains": "0dB,10dB,20dB,30dB;2", "limit": 1.0})
    np.testing.assert_allclose(written.limit_gains[0, 0].T, [[1, 10, 100, 1000], [2] * 4])
    one = built(fields | {"limit_gains": np.arange(4), "limit": 1.0})
    assert one.limit_gains[0, 0].tolist() == [[0], [1], [2], [3]]


def test_a_constraints_fields_all_reach_the_files_and_the_flags():
    assert all(x.help and (x.metavar or x.is_switch) for x in FIELDS.values() if x.constraint)
