"""Arguments with two meanings are refused, and the advice in each error settles them."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxspec as js

pytestmark = pytest.mark.filterwarnings("error")

GAINS = np.random.default_rng(0).exponential(size=(20, 2, 5, 5))
LOSS_DB = np.array([[[70.0, 110.0], [105.0, 80.0]]])
CROSS = np.array([[[0, 0.1], [0.2, 0]]])


def refused(text, call, *arguments):
    """Shapes are refused under `jit` too."""
    for run in (call, jax.jit(call)):
        with pytest.raises(ValueError, match=text):
            run(*arguments)


def built(**fields):
    return js.Problem.from_gains(GAINS, **{"noise": 0.1, "budget": 1.0} | fields)


def status_under_jit(build, values):
    return jax.jit(lambda x: js.solve(build(x), js.IWFA(max_steps=1)).status)(values)


@pytest.mark.parametrize("count", [2, 5, 130])
def test_three_axes_need_their_order(count):
    gains = np.ones((count, 5, 5))
    refused("axes='tone,tx,rx' or axes='batch,tx", lambda x: js.Problem.from_gains(x, 1, 1), gains)
    assert js.Problem.from_gains(gains, 1, 1, axes="tone,tx,rx").tones == count
    assert js.Problem.from_gains(gains[:1], 1, 1).noise.shape == (1, 5)


@pytest.mark.parametrize(
    "station, budgets, idle",
    [
        ([0, 0, 1, 1, 2], [1, 1, 0.2, 0.2, 3], "3, 4"),
        ([0, 0, 1, 1, 2], [1, 1, 1, 1, 1], "3, 4"),
        ([0, 0, 1, 1, 4], np.tile([1, 1, 0.2, 0.2, 3], (20, 1)), "2, 3"),
        ([1, 1, 2, 2, 2], [1, 2, 3], "0"),
    ],
)
def test_a_budget_of_no_links_station(station, budgets, idle):
    values = np.array(budgets, float)
    refused(f"station {idle};", lambda x: built(station=station, station_budget=x), values)


def test_stations_that_are_as_meant():
    assert built(station=[0, 0, 2, 2, 2], station_budget=[1, np.inf, 3]).station.max() == 2
    gaps, change = built(station=[1, 1, 4, 4, 4], station_budget=2), dataclasses.replace
    assert change(gaps, budget=3).budget.max() == 3
    assert jax.jit(lambda x: change(x, budget=3).budget.max())(gaps) == 3


@pytest.mark.parametrize(
    "name, shape",
    [
        ("budget", (20, 1, 1)),
        ("budget", (20, 1, 5)),
        ("weights", (20, 1, 5)),
        ("min_rate", (20, 1, 1)),
        ("noise", (20, 1, 1, 1)),
        ("gap", (20, 1, 1, 1)),
        ("mask", (20, 1, 2, 5)),
    ],
)
def test_a_squared_batch(name, shape):
    values = np.ones(shape)
    refused(rf"{name} has the batch shape \(20, 1\)", lambda x: built(**{name: x}), values)
    assert built(**{name: values[:, 0]}).batch_shape == (20,)
    grid = np.broadcast_to(values, (20, 20, *shape[2:]))
    assert built(**{name: grid}).batch_shape == (20, 20)
    assert built(**{name: values[:3]}).batch_shape == (3, 20)


def test_every_way_to_a_squared_batch():
    plain, nested = built(), GAINS.reshape(4, 5, 2, 5, 5)
    for call in (
        lambda: dataclasses.replace(plain, budget=np.ones((20, 1, 1))),
        lambda: js.Problem.from_gains(nested, 1, np.ones((4, 1, 1, 1))),
        lambda: js.rates(plain, np.ones((20, 1, 2, 5))),
        lambda: js.water_fill(np.ones((20, 3)), np.ones((20, 1))),
    ):
        refused("meet each of", call)


@pytest.mark.parametrize("shape", [(2,), (1, 2), (2, 1)])
@pytest.mark.parametrize("limit", [1.0, [1.0]])
def test_one_limit_with_a_gain_for_each_link(shape, limit):
    def build(gains):
        return js.Problem([[1, 1]], 0 * CROSS, 9, limit_gains=gains, limit=limit)

    gains = np.reshape([0.25, 1.0], shape)
    for problem in (build(gains), jax.jit(build)(gains)):
        assert problem.limit_gains.tolist() == [[[0.25], [1]]]
    refused(r"limit_gains\[\.\.\., None\]", build, np.ones((3, 1, 2)))


@pytest.mark.parametrize("noise", [1e-13, 1e-9])
def test_path_losses_in_decibels(noise):
    def build(gains, **kind):
        return js.Problem.from_gains(gains, noise, 0.2, **kind)

    with pytest.raises(ValueError, match="high; .* kind='loss-db'.* kind='power'"):
        build(LOSS_DB)
    assert status_under_jit(build, LOSS_DB) == js.Status.INVALID_INPUT
    assert build(LOSS_DB, kind="power").noise[0, 0] == noise / 70
    kinds = {"loss-db": LOSS_DB, "dB": -LOSS_DB, "amplitude": -(10 ** (-LOSS_DB / 20))}
    for kind, values in kinds.items():
        for run in (lambda x: build(x, kind=kind), jax.jit(lambda x: build(x, kind=kind))):  # noqa: B023
            np.testing.assert_allclose(run(values).noise, [[noise * 1e7, noise * 1e8]])


def test_a_descent_may_pass_through_large_gains():
    def noise(gain):
        return js.Problem.from_gains(gain.reshape(1, 1, 1), 1e-4, 20.0).noise.sum()

    assert jax.jit(jax.grad(noise))(np.array(1e5)) == pytest.approx(-1e-14, abs=0, rel=1e-9)


def test_a_low_snr_is_refused_unless_the_kind_is_given():
    with pytest.raises(ValueError, match="-75 dB, .* low; check the units of noise and budget"):
        js.Problem.from_gains(10 ** (-LOSS_DB / 10), 1, 1)
    weak = js.Problem.from_gains(LOSS_DB, 1, 1, kind="loss-db")
    np.testing.assert_allclose(dataclasses.replace(weak, budget=2).noise, [[1e7, 1e8]])


@pytest.mark.parametrize(
    "fields",
    [
        {"budget": 1e30, "mask": 1},
        {"budget": 1e30, "station": [0, 0, 1, 1, 1], "station_budget": [1, 2]},
        {"budget": 1e30, "limit_gains": np.ones(5), "limit": 1},
        {"budget": [0, 0, 0, 0, 1]},
    ],
)
def test_what_is_no_absurd_snr(fields):
    np.testing.assert_array_equal(built(**fields).noise, built().noise)


@pytest.mark.parametrize("diagonal", [[0.3, 0.3], [1, 1e-6], [2, 0], [0.1, 0.1], [1e-4, 1e-4]])
def test_a_diagonal_that_would_be_lost(diagonal):
    def build(crosstalk):
        return js.Problem([[1, 1]], crosstalk, 1)

    with pytest.raises(ValueError, match="on the diagonal.*self_interference="):
        build(CROSS + np.diag(diagonal))
    both = np.stack([CROSS + np.diag(diagonal), CROSS])
    assert (status_under_jit(build, both) == js.Status.INVALID_INPUT).tolist() == [True, False]
    slope = jax.jit(jax.grad(lambda x: js.sum_rate(build(x * both[0]), np.ones((1, 2)))))
    assert np.isnan(slope(1.0))


@pytest.mark.parametrize("base", [CROSS, CROSS + np.eye(2), np.full((1, 2, 2), 0.3)])
@pytest.mark.parametrize("step", [1e-7, 1e-3])
def test_a_finite_difference_passes(base, step):
    for change in (*np.eye(4).reshape(4, 1, 2, 2) * step, step / 100):
        problem = js.Problem([[1, 1]], base + change, 1)
        np.testing.assert_array_equal(problem.crosstalk, np.where(np.eye(2), 1, base + change))


def test_the_diagonal_of_a_zero_gain_holds_nothing():
    problem = js.Problem([[1, np.inf]], [[[1, np.inf], [0.2, np.nan]]], 1)
    assert problem.crosstalk.tolist() == [[[1, 0], [0.2, 1]]]
