"""What a run depends on, how it goes on, and what it refuses."""

import _thread
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import unchecked
from hypothesis import given, settings
from hypothesis import strategies as st
from scheduling.rivals import ALONE, METHOD, arrays, fading, rivals

import jaxspec as js
from jaxspec import Status
from jaxspec.batching.progress import Bar


@settings(max_examples=12)
@given(
    seed=st.integers(0, 2**32 - 1),
    cut=st.integers(1, 69),
    goal=st.sampled_from(["proportional-fair", "max-min"]),
    memory=st.sampled_from([None, 0.9]),
    target=st.sampled_from([None, 0.2]),
)
def test_two_runs_give_the_slots_of_one_so_none_looks_ahead(seed, cut, goal, memory, target):
    alone = fading(seed, 2, 70)

    def run(alone, state=None):
        problem = rivals(alone, min_rate=target)
        return js.schedule(problem, goal=goal, method=METHOD, memory=memory, state=state)

    whole, first = run(alone), run(alone[:, :cut])
    for state in (first, first.state):  # Going on from it leaves it as it was.
        second = run(alone[:, cut:], state)
        np.testing.assert_array_equal(np.concatenate([first.power, second.power], 1), whole.power)
    np.testing.assert_allclose(second.mean_rates, np.mean(whole.rates, 1))
    assert f"{cut} slot" in repr(second) and len(repr(second)) < 400


@pytest.mark.optimized
def test_auto_goes_on_alike_in_any_batch_and_more_slots_compile_nothing(compiled):
    problem = js.scenarios.d2d(jax.random.key(0), 12, 10, 500)
    first = js.schedule(problem, 70)
    compiled.clear()
    second, whole = js.schedule(problem, 20, state=first), js.schedule(problem, 90)
    assert not compiled
    np.testing.assert_array_equal(np.concatenate([first.power, second.power], 1), whole.power)
    np.testing.assert_allclose(js.schedule(problem[7], 90).power, whole.power[7], atol=1e-9)


@dataclasses.dataclass(frozen=True)
class Strongest(js.Method):
    max_steps = 0

    def start(self, block, given):
        worth = block.weights * jnp.log1p(block.budget / block.noise[:, 0])
        return jnp.where(worth == worth.max(0), block.budget, 0)[:, None]


def test_a_users_method_with_memory_is_the_textbook_scheduler():
    alone, memory = fading(0, 200), 0.9
    found = js.schedule(rivals(alone), method=Strongest(), memory=memory)
    mean, served = np.zeros(3), np.asarray(found.power)[:, 0].argmax(1)
    assert set(served[:3]) == {0, 1, 2}
    for slot, user in enumerate(served):
        assert slot < 3 or user == np.argmax(alone[slot] / mean)
        mean = memory * mean + (1 - memory) * alone[slot] * (np.arange(3) == user)


def test_progress_counts_the_slots(capsys):
    js.schedule(rivals(), 7, method=METHOD)
    assert not capsys.readouterr().err
    js.schedule(rivals(), 7, method=METHOD, progress=True)
    assert "7 of 7 slots" in capsys.readouterr().err


def test_ctrl_c_stops_a_long_run(monkeypatch):
    done = []
    monkeypatch.setattr(Bar, "advance", lambda bar: done.append(1) or _thread.interrupt_main())
    with pytest.raises(KeyboardInterrupt):
        js.schedule(rivals(), 10_000, method=METHOD)
    assert len(done) == 1


def test_a_link_that_cannot_send_takes_no_time_from_the_others():
    found = js.schedule(rivals(budget=[1.0, 0.0, 1.0]), 100, method=METHOD)
    np.testing.assert_allclose(found.mean_rates, ALONE * [0.5, 0, 0.5])
    assert found.status == Status.NOT_FINITE


def test_an_invalid_slot_marks_its_own_network_alone():
    given = arrays(fading(0, 2, 20))
    good = js.schedule(js.Problem(**given), method=METHOD)
    given["noise"][0, 5, 0, 1] = -1
    found = js.schedule(unchecked(given), method=METHOD)
    assert found.status.tolist() == [Status.INVALID_INPUT, Status.CONVERGED]
    np.testing.assert_array_equal(found.power[1], good.power[1])


def test_a_steep_goal_works_in_float32():
    with jax.enable_x64(False):
        found = js.schedule(rivals(), 200, goal=js.utilities.AlphaFair(20), method=METHOD)
    shares = ALONE ** (1 / 20 - 1)
    assert found.power.dtype == np.float32 and found.status == Status.CONVERGED
    np.testing.assert_allclose(found.mean_rates / ALONE, shares / shares.sum(), atol=0.01)


def squares(rates):
    return (rates**2).sum()


@pytest.mark.parametrize(
    "change, message",
    [
        ({"goal": squares}, "squares is not concave"),
        ({"goal": lambda rates: jnp.log(rates - 0.2).sum()}, "is NaN at some of the low rates"),
        ({"goal": js.goals.Efficiency(1.0)}, "Efficiency.* depends on the power"),
        ({"goal": "least-power"}, "least-power depends on the power"),
        ({"method": "max-min"}, "it is a goal"),
        ({"memory": 1}, "memory is 1"),
        ({"memory": np.nan}, "memory is nan"),
        ({"slots": 0}, "slots is 0"),
        ({"slots": None}, "no batch axis"),
        ({"state": 3}, "state is a int"),
        ({"problem": rivals(max_sinr=2.0)}, "cannot honour max_sinr"),
        ({"problem": rivals(weights=[ALONE, ALONE + 1]), "slots": None}, "weights changes"),
        ({"problem": rivals(min_rate=[ALONE, ALONE + 1]), "slots": None}, "min_rate changes"),
    ],
)
def test_what_cannot_be_scheduled_is_refused_by_name(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        js.schedule(**{"problem": rivals(), "slots": 3, "method": METHOD} | change)


def test_another_networks_state_and_tracing_are_refused():
    earlier = js.schedule(rivals(), 3, method=METHOD)
    with pytest.raises(ValueError, match="continue the same networks"):
        js.schedule(rivals(fading(0, 2, 4)), method=METHOD, state=earlier)
    with pytest.raises(ValueError, match="cannot run under jit"):
        jax.jit(lambda problem: js.schedule(problem, 3).power)(rivals())


@pytest.mark.parametrize("suffix", [None, ".npz", ".mat", ".h5"])
def test_a_continued_run_inherits_its_goal_method_and_memory(tmp_path, suffix):
    settings = {"goal": "AlphaFair(3)", "method": js.FPLinQ(fp_steps=7), "memory": 0.5}
    whole, first = (js.schedule(rivals(), slots, **settings) for slots in (9, 4))
    if suffix:
        js.save(tmp_path / f"s{suffix}", first)
        first = js.io.load_schedule(tmp_path / f"s{suffix}")
    for state in (first, first.state):
        second = js.schedule(rivals(), 5, state=state)
        np.testing.assert_array_equal(second.power, whole.power[4:])
        assert second.goal == whole.goal and second.state.policy.solver == settings["method"]
        assert second.state.window == 2 - 0.5**8
    changed = js.schedule(rivals(), 2, state=first, goal="max-min", memory=1)
    assert (changed.goal, changed.state.window) == ("max-min", 2 - 0.5**3 + 2)


def test_what_a_file_does_not_hold_must_be_passed_again(tmp_path):
    own = {"goal": lambda rates: (rates**0.5).sum(), "method": METHOD, "memory": 0.5}
    first = js.schedule(rivals(), 3, **own)
    expected = js.schedule(rivals(), 2, state=first).power
    js.save(path := tmp_path / "s.npz", first)
    with np.load(path) as file:  # as an earlier release saved it
        np.savez(tmp_path / "old.npz", **{x: file[x] for x in file if x != "state_policy"})
    loaded, passed = js.io.load_schedule(tmp_path / "old.npz"), {}
    for name, value in own.items():
        with pytest.raises(ValueError, match=f"pass it again as {name}="):
            js.schedule(rivals(), 2, state=loaded, **passed)
        passed[name] = value
    np.testing.assert_array_equal(js.schedule(rivals(), 2, state=loaded, **passed).power, expected)


@pytest.mark.parametrize("function", [js.check, js.rates])
def test_a_schedule_in_place_of_a_power_is_refused_with_advice(function):
    found = js.schedule(rivals(), 3, method=METHOD)
    with pytest.raises(TypeError, match=r"pass schedule.power\[..., t, :, :\]"):
        function(rivals(), found)
