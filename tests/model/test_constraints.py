"""Targets, caps and stations as parts of a problem, and who refuses them."""

import dataclasses
import pickle

import jax
import numpy as np
import pytest
from cases import small_arrays, unchecked
from scipy.optimize import linprog

import jaxspec as js

NOISE, CROSSTALK = np.full((2, 3), 0.1), np.full((2, 3, 3), 0.2)
EACH = {
    "min_rate": {"min_rate": 0.1},
    "max_sinr": {"max_sinr": 3.0},
    "station": {"station": [0, 0, 1], "station_budget": [1.0, 2.0]},
}
ALL = {name: value for part in EACH.values() for name, value in part.items()}


@dataclasses.dataclass(frozen=True)
class Flat(js.Method):
    max_steps = 0

    def start(self, block, given):
        return 0 * block.noise + block.budget[:, None] / block.tones


class Careful(Flat):
    honours = ("min_rate", "max_sinr", "station")


def test_they_broadcast_and_survive_every_copy():
    problem = js.Problem(NOISE, CROSSTALK, np.ones((5, 1)), **ALL)
    assert problem.min_rate.shape == (5, 3) and problem.max_sinr.shape == (5, 2, 3)
    assert problem.station_budget.shape == (5, 2)
    copies = jax.jit(lambda p: p)(problem), pickle.loads(pickle.dumps(problem)), problem[:]
    for copy in (*copies, dataclasses.replace(problem, budget=2.0)):
        assert copy.station.tolist() == [0, 0, 1]
        np.testing.assert_array_equal(copy.station_budget, [[1.0, 2.0]] * 5)
    one = js.Problem.from_gains(
        CROSSTALK, 0.1, 1.0, axes="tone,tx,rx", station=[0, 2, 1], station_budget=4.0
    )
    assert one.station_budget.tolist() == [4.0] * 3


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"min_rate": [0, -1, 0]}, r"min_rate\[1\] is -1 \(negative\).*0 is no target"),
        ({"min_rate": [1, 1]}, r"min_rate has shape \(2,\)"),
        ({"max_sinr": 0}, "max_sinr is 0; use a positive linear ratio"),
        ({"station": [0, 0, 1]}, "without station_budget"),
        ({"station_budget": 1}, "without station;"),
        ({"station": [0, 1], "station_budget": 1}, r"station has shape \(2,\)"),
        ({"station": [0, 0.5, 1], "station_budget": 1}, r"station\[1\] is 0.5"),
        ({"station": [1, 1, 2], "station_budget": [1, 1]}, r"station\[2\] is 2; station_budget"),
        ({"station": [0, 0, 1], "station_budget": [1, np.nan]}, r"station_budget\[1\] is NaN"),
    ],
)
def test_bad_values_are_named(bad, message):
    with pytest.raises(ValueError, match=message):
        js.Problem(NOISE, CROSSTALK, 1.0, **bad)


def test_under_jit_a_bad_value_marks_its_channel():
    arrays = {"noise": NOISE, "crosstalk": CROSSTALK, "budget": 1.0}
    problem = unchecked(arrays | {"min_rate": np.array([[0.1], [-1.0]])})
    assert js.solve(problem, Careful()).status.tolist() == [0, js.Status.INVALID_INPUT]


def test_rates_stop_at_the_cap():
    arrays = small_arrays()
    cap = np.random.default_rng(0).choice([0.5, 30, np.inf], arrays["noise"].shape)
    power = arrays["mask"]
    floor = arrays["noise"] + np.einsum(
        "bntr,bnt->bnr", arrays["crosstalk"] * (1 - np.eye(3)), power
    )
    expected = np.log1p(np.minimum(power / floor, cap)).sum(-2)
    np.testing.assert_allclose(js.rates(js.Problem(**arrays, max_sinr=cap), power), expected)


@pytest.mark.parametrize("name", EACH)
@pytest.mark.parametrize("method", [Flat(), type("Heir", (Careful,), {})(), "wmmse", "dual-b"])
def test_a_method_that_does_not_honour_a_constraint_refuses_it(name, method):
    with pytest.raises(ValueError, match=f"cannot honour {name}"):
        js.solve(js.Problem(NOISE, CROSSTALK, 1.0, **EACH[name]), method)


def test_the_driver_keeps_the_stations_for_a_users_method():
    power = js.solve(js.Problem(NOISE, CROSSTALK, 1.0, **EACH["station"]), Careful()).power
    np.testing.assert_allclose(power.sum(0), [0.5, 0.5, 1.0])


def test_on_one_tone_infeasible_means_what_a_linear_program_says():
    arrays = small_arrays(count=200, tones=1)
    rng = np.random.default_rng(1)
    target = rng.uniform(0, 4, (200, 3)) * (rng.random((200, 3)) < 0.8)
    problem = js.Problem(**arrays, min_rate=target, **EACH["station"])
    status, expected = np.asarray(js.solve(problem, Careful()).status), []
    for i, sinr in enumerate(np.expm1(target)):
        rows = sinr[:, None] * (arrays["crosstalk"][i, 0].T * (1 - np.eye(3))) - np.eye(3)
        scale = arrays["noise"][i, 0][:, None]
        bounds = [(0, top) for top in np.minimum(arrays["budget"][i], arrays["mask"][i, 0])]
        unit = scale.max()
        found = linprog(
            np.zeros(3),
            np.vstack([rows * unit / scale, np.array([[1, 1, 0], [0, 0, 1]]) * unit]),
            np.concatenate([-sinr, [1, 2]]),
            bounds=np.array(bounds) / unit,
        )
        expected.append(found.status == 2)
    assert 40 < sum(expected) < 160 and (status == js.Status.TARGETS_MISSED).any()
    np.testing.assert_array_equal(status == js.Status.INFEASIBLE, expected)


def test_on_two_tones_only_what_is_proved_is_infeasible():
    # Alone, a user gets 2 log(6) = 3.58 nats, and 2.5 nats cost it 0.498.
    target = np.array([[3.6, 0, 0], [3.5, 0, 0], [2.5, 2.5, 0], [2.6, 2.6, 0]])
    problem = js.Problem(NOISE, CROSSTALK, 1.0, min_rate=target, **EACH["station"])
    assert js.solve(problem, Careful()).status.tolist() == [4, 5, 5, 4]
