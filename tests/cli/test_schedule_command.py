"""`jaxspec schedule`, on two links that cannot send together. Alone, each has 2 bits."""

from pathlib import Path

import numpy as np
import pytest

import jaxspec as js

FLAGS = "--axes ...,tone,tx,rx --noise 1 --budget 3 --method greedy"
RIVALS = f"schedule rivals.npy {FLAGS}"


@pytest.fixture(autouse=True)
def rivals(run):
    np.save("rivals.npy", [[[1.0, 9], [9, 1]]])


def test_they_take_turns_and_a_saved_run_goes_on(run):
    out, err = run(f"{RIVALS} --slots 3 --out a.mat --plot a.svg")
    assert "Each user's mean rate: 1.333, 0.667 bits" in out and "3 of 3 slots" in err
    assert "Mean rate so far" in Path("a.svg").read_text()

    out, err = run(f"{RIVALS} --slots 5 --state a.mat --out b.h5")
    assert "8 slots, 5 of them new: sum-rate 2.000 bits; geometric mean rate 1 bits" in out
    assert "warning" not in err
    power = js.io.load_schedule("b.h5").power[:, 0]
    assert power[0].tolist() == [0, 3] and power.sum(0).tolist() == [6, 9]

    err = run(f"{RIVALS} --slots 1 --state b.h5 --goal max-min --memory 0.5 --gap 2").err
    assert "b.h5 had other settings: gap was null and is now" in err and err.count("warning") == 1


def test_a_run_inherits_and_keeps_its_earlier_slots(run):
    steered = "--goal max-min --memory 0.5 --weights 1,2"
    run(f"{RIVALS} {steered} --slots 7 --out whole.npz")
    run(f"{RIVALS} {steered} --slots 3 --out s.npz")
    again = RIVALS.removesuffix("--method greedy") + "--slots 2 --state s.npz --out ./s.npz"
    assert "was made with --weights 1,2; pass that again" in run(again, 1).err
    for _ in range(2):
        assert "greedy over" in run(f"{again} --weights 1,2").out
    run(f"{again} --weights 1,2".replace("./s.npz", "t.npz"))
    back = f"{again} --weights 1,2".replace("--state s.npz", "--state t.npz")
    assert "s.npz may hold earlier slots" in run(back, 1).err
    whole, joined = map(js.io.load_schedule, ("whole.npz", "s.npz"))
    np.testing.assert_array_equal(joined.power, whole.power)
    np.testing.assert_array_equal(joined.rates, whole.rates)
    assert (joined.goal, joined.state.window) == ("max-min", whole.state.window)


@pytest.mark.parametrize("name", ["a.npz", "a.mat", "a.h5", "a.csv", "a.png", "a.pdf", "a.svg"])
def test_a_command_replaces_only_its_own_output(run, name):
    flag = "--plot" if name[2:] in ("png", "pdf", "svg") else "--out"
    command, path = f"solve rivals.npy {FLAGS} {flag} {name}", Path(name)
    path.write_text("tone,gain\n0,1\n")
    assert "pass --force" in run(command, 1).err and path.read_text() == "tone,gain\n0,1\n"
    run(f"{command} --force")
    run(command)
    assert "tone,gain" not in path.read_text("latin-1")


def test_problems_schedules_and_results_do_not_replace_each_other(run):
    js.save("p.npz", js.Problem([[1.0]], [[[1.0]]], 1))
    run(f"{RIVALS} --slots 2 --out s.npz")
    run(f"solve rivals.npy {FLAGS} --out r.npz")
    with np.load("r.npz") as result:
        np.savez("more.npz", H=np.eye(2), **result)
    for name in ("p.npz", "s.npz", "more.npz"):
        assert "pass --force" in run(f"solve rivals.npy {FLAGS} --out {name}", 1).err
    assert "pass --force" in run(f"{RIVALS} --slots 2 --out r.npz", 1).err


def test_the_goal_and_the_memory_steer(run):
    assert "2.000, 0.000 bits" in run(f"{RIVALS} --slots 4 --goal sum-rate --weights 2,1").out
    run(f"{RIVALS} --slots 3 --memory 0.5 --out a.npz")
    np.testing.assert_allclose(js.io.load_schedule("a.npz").state.window, 1 + 0.5 + 0.25)


def test_without_slots_the_last_batch_axis_is_time(run):
    np.save("fading.npy", [[np.diag([1.0, 0])], [np.diag([0, 5.0])]])
    out = run(f"schedule fading.npy {FLAGS} --weights 1,3").out
    assert "1 network over 2 slots" in out and "mean rate: 1.000, 2.000 bits" in out
    assert f"weighted geometric mean rate {2**0.75:.5g} bits" in out


def test_missed_targets_are_a_result_and_no_error(run):
    out, err = run(f"{RIVALS} --slots 4 --min-rate 3bit,0")
    assert "Targets are missed on 1 of 1 network; 1 proved infeasible" in out
    assert "warning: greedy on 1 of 1 network" in err


@pytest.mark.parametrize("flags", ["--slots 1", "--slots 3 --min-rate 0.9bit"])
def test_too_few_slots_are_named_as_a_cause(run, flags):
    assert "run more slots" in run(f"{RIVALS} {flags}").err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "pass --slots"),
        ("--slots 0", "--slots is 0"),
        ("--slots 2 --memory 1", "--memory is 1"),
        ("--slots 2 --goal efficiency", "cannot be scheduled"),
        ("--slots 2 --channel 1", "--channel is 1"),
        ("--slots 2 --orthogonal", "remove it with --no-orthogonal"),
        ("--slots 2 --out a.csv", "end its name with"),
        ("--slots 2 --state link.npy", "link.npy: it holds no schedule"),
        ("--slots 2 --state absent.npz", "absent.npz: No such file"),
    ],
)
def test_an_error_is_one_line(run, flags, message):
    err = run(f"{RIVALS} {flags}", 1).err
    assert message in err and err.count("\n") == 1
