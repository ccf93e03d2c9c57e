"""Each test gets a message, and then does what it says.

Code that a message quotes is run as it is written. Where a solver would take long to compile, it
is only traced, which meets every refusal.
"""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from matplotlib.figure import Figure

import jaxspec as js
from jaxspec.methods.registry import as_method
from jaxspec.model.constraints import CONTINUOUS

# One link on two tones, where water-filling a budget of 5 gives (4, 1).
LINK = js.Problem([[1.0], [4.0]], [[[1.0]], [[1.0]]], budget=5.0)
BEST = np.array([[4.0], [1.0]])
PARTS = {
    "min_rate": {"min_rate": [0.1, 9.0]},
    "min_power": {"min_power": 0.01},
    "max_sinr": {"max_sinr": 3.0},
    "station": {"station": [0, 0], "station_budget": 1.5},
    "self_interference": {"self_interference": 0.1},
    "limit": {"limit_gains": 2.0, "limit": 2.4},
}


def pair(**parts):
    return js.Problem(np.ones((2, 2)), [[[1, 0.5], [0.5, 1]]] * 2, 1.0, **parts)


def said(call, *arguments, **keywords):
    with pytest.raises((TypeError, ValueError)) as caught:
        call(*arguments, **keywords)
    return str(caught.value)


def quoted(pattern, message, **names):
    """The value of the code that `pattern` finds in `message`."""
    modules = {"jaxspec": js, "jax": jax, "optax": optax, "dataclasses": dataclasses}
    return eval(re.search(pattern, message)[1], modules | names)


def choices(message):
    return re.split(r", (?![^(]*\))", message.rpartition("choose from ")[2])


def traced(problem, method="auto", **keywords):
    assert jax.eval_shape(lambda: js.solve(problem, method, **keywords)).power.ndim >= 2


def axes():
    return Figure().subplots()


@dataclasses.dataclass(frozen=True)
class Even(js.Method):
    max_steps = 0

    def start(self, block, given):
        return 0 * block.noise + block.budget[:, None] / block.tones


# Bounds and comparisons


@pytest.mark.parametrize("names", [*zip(CONTINUOUS), CONTINUOUS], ids=str)
def test_an_overspent_power_can_be_projected_whatever_the_constraints(names):
    problem = pair(mask=0.9, **{key: x for name in names for key, x in PARTS[name].items()})
    each = 0.3 if "limit" in names else 0.375 if "station" in names else 0.5
    for call in (js.certify, lambda problem, power: js.compare(problem, [], powers=power)):
        for power in (np.full((2, 2), 0.8), np.full((2, 2), 7.0)):
            message = said(call, problem, power)
            fitted = quoted(r"(jaxspec\.project\(.*\))", message, problem=problem, power=power)
            if "divided by its largest load over limit" in message:
                fitted /= (np.tensordot(fitted, problem.limit_gains) / problem.limit).max()
            np.testing.assert_allclose(fitted, each)
        call(problem, fitted)


def test_an_overspent_power_that_keeps_exclusive_tones_can_be_projected():
    problem, power = pair(max_tones=1, orthogonal=True), 3 * np.eye(2)
    message = said(js.certify, problem, power)
    fitted = quoted(r"(jaxspec\.project\(.*\))", message, problem=problem, power=power)
    np.testing.assert_allclose(fitted, np.eye(2))
    js.certify(problem, fitted)


def test_project_says_how_to_set_the_targets_aside():
    problem, power = pair(mask=0.9, **PARTS["min_rate"]), np.ones((2, 2))
    message = said(js.project, problem, power)
    fitted = quoted(r"call (jaxspec.*\))", message, problem=problem, power=power)
    np.testing.assert_allclose(fitted, 0.5)


def test_certify_sends_other_goals_to_check():
    assert "jaxspec.check(" in said(js.certify, LINK, BEST, goal="proportional-fair")
    jax.eval_shape(lambda: js.check(LINK, BEST, goal="proportional-fair"))


def test_certify_outside_jit_and_with_settings_in_range():
    assert "outside them" in said(jax.jit(js.certify), LINK, BEST)
    assert "1 or more" in said(js.certify, LINK, BEST, max_work=0)
    rel_gap = quoted(r"as (\S+) for 1%", said(js.certify, LINK, BEST, 1))
    assert js.certify(LINK, BEST, rel_gap, max_work=1).upper_bound >= np.log(6.25)


def test_more_work_tightens_a_bound():
    problem = js.Problem(np.full((1, 4), 0.1), (0.3 + 0.7 * np.eye(4))[None], 1.0)
    hurried = js.certify(problem, np.ones(4), 1e-3, max_work=1)
    assert "larger max_work" in js.Certificate.Outcome(int(hurried.outcome)).message
    assert js.certify(problem, np.ones(4), 1e-3).upper_bound < hurried.upper_bound


def test_compare_takes_allocations_as_powers_and_labels_from_a_dict():
    for power in (BEST, js.solve(LINK, "iwfa")):
        powers = quoted("powers=(.*)", said(js.compare, LINK, [power]), power=power)
        assert js.compare(LINK, [], powers=powers)["label"].bits == pytest.approx(np.log2(6.25))
    assert "a dict with a label each" in said(js.compare, LINK, ["iwfa", "iwfa"])
    assert list(js.compare(LINK, {"a": "iwfa", "b": "iwfa"})) == ["a", "b"]


# Checks


def test_check_names_an_invalid_entry_once_all_is_outside_jit():
    assert "build the Problem and call check outside jit" in js.Verdict.INVALID_INPUT.message
    assert "budget is -1" in said(js.Problem, LINK.noise, LINK.crosstalk, -1.0)
    assert "power[1] is NaN" in said(js.check, LINK, [1, np.nan])


# Goals


def test_every_goal_that_is_offered_is_read():
    def read(goal):
        js.compare(js.Problem([[1]], [[[1]]], 1, min_rate=0.1), [], powers=[1], goal=goal)

    message = said(read, "max-mni")
    read(quoted(r"did you mean (\S+)\?", message))
    for goal in choices(message):
        read(re.sub(r"\b[A-Z_]{2,}\b", "1", goal))
    for name in ("AlphaFair", "SmoothMaxMin", "Efficiency"):
        read(re.search(r"as in (\S+),", said(read, f"{name}(x)"))[1])
    for pattern in (r"name such as (\S+),", r"instance such as (\S+),", r"rates such as (\S+)"):
        read(quoted(pattern, said(read, 3)))


def test_a_goal_that_needs_the_power_spent_is_a_frozen_subclass():
    class Thrifty(js.Goal):
        __hash__ = None

        def value(self, rates, spent, weights):
            return rates.sum() - spent.sum()

    def score(goal):
        return js.compare(LINK, [], powers=BEST, goal=goal)["given"].solution.objective

    assert "subclass jaxspec.Goal" in said(score, lambda rates, spent: rates.sum())
    assert "frozen dataclass" in said(score, Thrifty())
    frozen = dataclasses.dataclass(frozen=True)(
        type("Frozen", (js.Goal,), {"value": Thrifty.value})
    )
    assert score(frozen()) == pytest.approx(np.log(6.25) - 5)


def test_least_power_runs_once_it_has_targets():
    assert "give the problem each user's least rate" in said(js.solve, LINK, goal="least-power")
    traced(js.Problem([[1]], [[[1]]], 1, min_rate=0.1), goal="least-power")


# Methods and the driver


def test_every_method_that_is_offered_exists():
    message = said(js.solve, LINK, "iwaf")
    assert quoted(r"did you mean (\S+)\?", message) == "iwfa"
    assert all(isinstance(as_method(name), js.Method) for name in choices(message))
    method = quoted("such as (.*)", said(js.solve, LINK, js.IWFA))
    np.testing.assert_allclose(js.solve(LINK, method).power, BEST)


@pytest.mark.parametrize("goal", ["proportional-fair", js.goals.Efficiency(1.0)])
def test_a_goal_given_as_a_method_is_sent_to_a_function_that_takes_one(goal):
    for call in (js.solve, js.rate_region, js.theory.carrier_sensing):
        assert re.search("goal=.* to solve or compare", said(call, LINK, goal))
    js.compare(LINK, "iwfa", goal=goal)


@pytest.mark.parametrize("method", ["fplinq", "greedy", "on-off", "itlinq", "fdma-exact"])
def test_a_method_with_too_many_tones_names_one_that_takes_them(method):
    gains = np.tile([[1, 0.5], [0.5, 1]], (30, 1, 1))
    problem = js.Problem.from_gains(gains, 1.0, 1.0, axes="tone,tx,rx")
    message = said(js.solve, problem, method)
    traced(problem, quoted("use the method ('.*?')", message))
    if method == "greedy":
        traced(js.Problem.from_gains(gains, 1.0, 1.0, axes=quoted("axes=(.*)", message)), method)


def test_a_method_that_refuses_a_goal_or_a_constraint_names_those_that_take_it():
    problem = pair(**{key: x for part in PARTS.values() for key, x in part.items()})
    traced(problem, quoted("such as ('.*?')", said(js.solve, problem, "wmmse")))
    message = said(js.solve, LINK, "iwfa", goal="proportional-fair")
    assert "let compare score" in message
    assert js.compare(LINK, "iwfa", goal="proportional-fair")["iwfa"].score > 0
    for method in re.findall("'(.*?)'", message):
        traced(LINK, method, goal="proportional-fair")


def test_gradient_takes_the_settings_that_it_names():
    assert "set polish_after" in said(
        js.solve, LINK, js.Gradient(polish_after=None), goal="max-min"
    )
    capped = dataclasses.replace(LINK, max_sinr=3.0)
    assert "set polish_after" in said(js.solve, capped, js.Gradient(polish_after=None))
    traced(capped, js.Gradient(polish_after=5), goal="max-min")
    optimizer = quoted("such as (.*)", said(js.Gradient, optimizer="adam"))
    for utility in ("proportional-fair", js.utilities.AlphaFair(2)):
        traced(LINK, js.Gradient(optimizer=optimizer, polish_after=None), goal=utility)
    unsuited = js.Gradient(optimizer=optax.lookahead(optimizer, 2, 0.5))
    assert "optax.adam, sgd or lbfgs" in said(js.solve, LINK, unsuited)
    for optimizer in (optax.sgd(0.1), optax.lbfgs()):
        traced(LINK, js.Gradient(optimizer=optimizer, polish_after=None))


def test_random_updates_get_a_key_or_another_order():
    method = js.IWFA(update="asynchronous")
    for message in (said(js.solve, LINK, method), said(js.solve, LINK, "iwfa", key=0)):
        traced(LINK, method, key=quoted(r"(jax\.random\.key\(\w+\))", message, seed=0))
    for call in (js.rate_region, js.compare):  # They take no key.
        updates = re.findall("'(.*?)'", said(call, LINK, method))
        call(LINK, js.IWFA(update=updates[0]))
    traced(LINK, js.IWFA(update=updates[1]))


def test_an_order_of_tones_lists_them_all_once():
    assert "counting from 0" in said(js.LocalSearchA, order=(1, 2))
    assert "list all 2" in said(js.solve, LINK, js.LocalSearchA(order=(0,)))
    traced(LINK, js.LocalSearchA(order=(1, 0)))


def test_what_has_no_meaning_can_be_left_out():
    assert "leave it out" in said(js.solve, LINK, "local-b", start=BEST)
    traced(LINK, "local-b")
    assert "leave it out" in said(jax.jit(lambda x: js.solve(x, "iwfa", progress=True)), LINK)
    traced(LINK, "iwfa")
    one_tone = js.Problem([[1]], [[[1]]], 1)
    assert "leave it out" in said(js.solve, one_tone, goal="max-min", start=[1])
    traced(one_tone, goal="max-min")


def test_a_method_of_your_own_says_what_it_solves():
    def slope(kind):
        def total(budget):
            return js.solve(js.Problem([[1.0]], [[[1.0]]], budget), kind()).sum_rate

        return jax.grad(total)(3.0)

    message = said(slope, type("Mine", (Even,), {"solves": "KKT"}))
    offered = [*re.findall("choose from (.*), or leave it out", message)[0].split(", "), None]
    slopes = [slope(type("Mine", (Even,), {"solves": solves})) for solves in offered]
    assert slopes == pytest.approx([0.25] * 4)


def test_a_method_of_your_own_is_a_frozen_subclass_of_method():
    assert "frozen dataclass" in said(js.solve, LINK, type("Mine", (Even,), {"__hash__": None})())
    heir = type("Heir", (js.Auto,), {})
    assert "subclass jaxspec.Method" in said(js.solve, LINK, heir())
    np.testing.assert_allclose(js.solve(LINK, Even()).power, 2.5)


# Theory


def test_a_chain_is_found_outside_jit_and_passed_in():
    problem, power = pair(), jnp.full((2, 2), 0.5)
    assert "pass its result in" in said(jax.jit(js.theory.sharing_chain), problem, power)
    assert "sharing_chain(" in said(js.theory.cycle_direction, problem, power, None)
    chain = js.theory.sharing_chain(problem, power)
    jax.eval_shape(js.theory.cycle_direction, problem, power, chain)


def test_the_theorems_take_the_problem_without_its_constraints():
    assert "without it" in said(js.theory.optimum_is_fdma, pair(**PARTS["station"]))
    most = quoted(r"at most (\d+)", said(js.theory.budget_threshold, pair(), 5))
    js.theory.budget_threshold(pair(), most)


def test_every_method_that_is_offered_senses_the_carrier():
    for method in choices(said(js.theory.carrier_sensing, LINK, "iwfa")):
        jax.eval_shape(lambda method=method: js.theory.carrier_sensing(LINK, method))


def test_large_integers_are_decided_less_a_constant():
    integers = np.array([1, 3, 5, 11])
    assert "subtract a constant" in said(js.theory.decide_equipartition, integers + 10**9)
    assert not js.theory.decide_equipartition(integers).is_equipartition


# Plots


def test_one_result_and_one_channel_are_chosen_for_a_plot():
    table = js.compare(LINK, "iwfa")
    row = quoted("such as (.*)", said(js.plot.allocation, table), power=table, label="iwfa")
    js.plot.allocation(row, ax=axes())
    for batch in [(3,), (3, 2)]:
        power = np.ones((*batch, 2, 2))
        channel = quoted("such as channel=(.*)", said(js.plot.allocation, power))
        js.plot.allocation(power, channel=channel, ax=axes())
    assert "pass a dict" in said(js.plot.rate_distribution, [row, row])
    js.plot.rate_distribution({"a": row, "b": row}, ax=axes())


@pytest.mark.parametrize("method", ["iwfa", Even()], ids=["steps", "no steps"])
def test_a_history_is_drawn_once_it_is_asked_for(method):
    assert "history=True" in said(js.plot.convergence, js.solve(LINK, method))
    solution = js.solve(LINK, method, history=True)
    last = js.plot.convergence(solution, ax=axes()).lines[0].get_ydata()[-1]
    assert last == pytest.approx(solution.sum_rate / np.log(2))
    for name in choices(said(js.plot.convergence, solution, of="rate")):
        js.plot.convergence(solution, of=name, ax=axes())


@pytest.mark.parametrize("batch", [(), (3,)])
def test_links_that_share_a_transmitter_are_drawn(batch):
    stations, receivers = np.zeros((*batch, 1, 2)), np.ones((*batch, 2, 2))
    message = said(js.plot.layout, stations, receivers, channel=0)
    problem = pair(**PARTS["station"])
    transmitters = quoted("such as (.*) where", message, stations=stations, problem=problem)
    js.plot.layout(transmitters, receivers, channel=0, ax=axes())


def test_the_tones_of_a_layout_are_read_with_its_problem():
    places, power = np.arange(24).reshape(2, 3, 2, 2), np.eye(2)
    assert "pass problem=" in said(js.plot.layout, *places, power, channel=2)
    ax = js.plot.layout(*places, power, channel=2, problem=pair(), ax=axes())
    assert ax.collections[0].get_label() == "Active (2)"


def test_a_sweep_with_no_goal_is_drawn_by_its_objective(tmp_path):
    one = np.ones((1, 1))
    sweep = js.sweeps.Sweep(tmp_path, [{"links": 2}], ["fp"], 9, np.array([9]), *[one] * 5)
    sweep = dataclasses.replace(sweep, objective=one, objective_margin=one)
    js.plot.sweep(sweep, of=quoted("of=(.*)", said(js.plot.sweep, sweep, of="score")), ax=axes())
    assert "leave out symbol_rate" in said(js.plot.sweep, sweep, of="objective", symbol_rate=1)
    (setting,) = choices(said(js.plot.sweep, sweep, "users"))
    js.plot.sweep(sweep, setting, ax=axes())
