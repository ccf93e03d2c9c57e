"""Saved schedules."""

import json

import numpy as np
import pytest

import jaxspec as js
from jaxspec.model.schedule import Policy, SchedulerState

STATE = "slots total squares total_alone discounted window log_weights recent_power recent_rates"
VARIABLES = {
    *(
        "power",
        "rates",
        "mean_rates",
        "mean_rates_bits",
        "objective",
        "status",
        "goal",
        "state_policy",
    ),
    *(f"state_{name}" for name in STATE.split()),
    *("state_status", "settings", "batch_rank", "format", "format_version"),
}


def made_up(batch=(2,), slots=5, tones=4, users=3):
    rng = np.random.default_rng(0)

    def draw(*shape):
        return np.asarray(rng.random(batch + shape))

    status = np.full(batch, js.Status.TARGETS_MISSED, np.int32)
    sums = [draw(users) for _ in range(4)]
    recent = draw(64, tones, users), draw(64, users)
    state = SchedulerState(np.full(batch, 9), *sums, draw(), draw(users), *recent, status - 3)
    state = state._replace(policy=Policy("AlphaFair(2)", ("auto", "effort=4"), 0.5))
    arrays = draw(slots, tones, users), draw(slots, users), draw(users), draw(), status
    return js.Schedule(*arrays, "AlphaFair(2)", state)


@pytest.mark.parametrize("suffix", ["npz", "mat", "h5"])
@pytest.mark.parametrize("sizes", [((2, 3), 5, 4, 3), ((), 5, 1, 3), ((1, 2, 1), 1, 1, 1)])
def test_all_of_it_comes_back(tmp_path, suffix, sizes):
    js.save(path := tmp_path / f"s.{suffix}", saved := made_up(*sizes))
    loaded = js.io.load_schedule(path)
    assert loaded.goal == "AlphaFair(2)"
    for name in ("power", "rates", "mean_rates", "objective", "status"):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(saved, name), strict=True)
    for got, wanted in zip(loaded.state, saved.state, strict=True):
        np.testing.assert_array_equal(got, wanted, strict=True)


def test_version_1_has_these_variables(tmp_path):
    js.save(tmp_path / "s.npz", saved := made_up(), settings={"run": 7}, power_unit="W")
    with np.load(tmp_path / "s.npz") as file:
        assert set(file) == VARIABLES
        assert (file["format"], file["format_version"]) == ("jaxspec-schedule", 1)
        assert json.loads(str(file["settings"])) == {"run": 7, "power_unit": "W"}
        np.testing.assert_allclose(file["mean_rates_bits"], saved.mean_rates / np.log(2))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2}, r"format_version is 2, newer than this jaxspec reads \(1\)"),
        ({"state_total": np.ones((3, 2))}, r"state_total \(3, 2\) does not fit power"),
        ({"batch_rank": 0}, "does not fit power"),
        ({"state_slots": [9, 8]}, "one count for all networks"),
        ({"state_slots": [4, 4]}, "5 or more"),
        ({"status": [0, 0.5]}, "status must hold the numbers of Status"),
        ({"state_window": None}, "state_window is missing"),
        ({"goal": None}, "goal is missing"),
    ],
)
def test_a_changed_file_is_refused(tmp_path, change, message):
    js.save(path := tmp_path / "s.npz", made_up())
    with np.load(path) as file:
        variables = dict(file) | change
    np.savez(path, **{name: x for name, x in variables.items() if x is not None})
    with pytest.raises(ValueError, match=f"s.npz: .*{message}"):
        js.io.load_schedule(path)


def test_each_reader_refuses_the_others_files(tmp_path, table):
    js.save(path := tmp_path / "s.npz", made_up())
    with pytest.raises(ValueError, match="a schedule, not a result.*load_schedule"):
        js.io.load_result(path)
    with pytest.raises(ValueError, match="a schedule, not a problem"):
        js.load(path)
    js.save(path, js.Problem([[1.0]], [[[1.0]]], 1.0))
    with pytest.raises(ValueError, match="a problem, which jaxspec.load reads"):
        js.io.load_schedule(path)
    with pytest.raises(ValueError, match="holds no schedule"):
        js.io.load_schedule(table("user,power / 0,1"))


def test_what_the_file_cannot_hold_is_refused(tmp_path):
    with pytest.raises(ValueError, match="end its name with one of .npz"):
        js.save(tmp_path / "s.csv", made_up())
    with pytest.raises(ValueError, match="belong to a solution"):
        js.save(tmp_path / "s.npz", made_up(), problem=js.Problem([[1.0]], [[[1.0]]], 1.0))
    assert not any(tmp_path.iterdir())
