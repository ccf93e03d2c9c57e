"""`jaxspec.torch`, against finite differences, JAX, and the rate written in PyTorch."""

import inspect

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxspec as js

torch = pytest.importorskip("torch")

from pytorch.inputs import FIELDS, allocation, channels, leaves, plain_rates  # noqa: E402

import jaxspec.torch as jt  # noqa: E402
from jaxspec.torch import functions  # noqa: E402

pytestmark = pytest.mark.torch

TIGHT = {"iwfa": js.IWFA(tol=1e-14, max_steps=2000), "auto": "auto"}


def by_position(function, tensors):
    return lambda *x: function(**dict(zip(tensors, x, strict=True))), tuple(tensors.values())


def assert_gradients(method, arrays, goal=None, **fixed):
    """Finite differences of every result by every input, and JAX's gradient of a mixed loss."""

    def results(**tensors):
        solution = jt.solve(**tensors, method=method, goal=goal, **fixed)
        return tuple(getattr(solution, name) for name in FIELDS)

    def loss(solution):
        return (solution.power**2).sum() + solution.rates[0, 1] - 2 * solution.objective.sum()

    tensors = leaves(arrays)
    assert torch.autograd.gradcheck(*by_position(results, tensors), eps=1e-5)
    loss(jt.solve(**tensors, method=method, goal=goal, **fixed)).backward()
    expected = jax.grad(
        lambda x: loss(js.solve(js.Problem.from_gains(**x, **fixed), method, goal=goal))
    )(arrays)
    for name, tensor in tensors.items():
        np.testing.assert_allclose(tensor.grad, expected[name].conj(), rtol=1e-8, atol=1e-10)
    return {name for name, tensor in tensors.items() if tensor.grad.abs().max() > 1e-6}


@pytest.mark.slow
@pytest.mark.parametrize("method", TIGHT)
def test_gradients_reach_every_input(method):
    assert assert_gradients(TIGHT[method], channels()) == set(channels())


@pytest.mark.slow
def test_gradients_reach_targets_and_stations_of_complex_channels_on_one_tone():
    arrays = {
        "gains": np.sqrt(channels()["gains"][:, 0]) * np.exp(1j * np.arange(3)),
        "noise": np.array(0.1),
        "budget": np.array([[5, 5, 5], [5, 5, 0.05]]),
        "min_rate": np.array([1.5, 0.01, 0.01]),
        "station_budget": np.array([1.5, 5]),
    }
    fixed = {"axes": "batch,rx,tx", "station": [0, 0, 1]}
    assert assert_gradients("auto", arrays, "max-min", **fixed) == set(arrays)


@given(st.integers(0, 2**31), st.sampled_from([1.0, 1e-22]))
def test_rates_and_their_gradients_are_those_of_the_formula(seed, scale):
    arrays = allocation(seed)
    tensors = leaves(arrays | {name: arrays[name] * scale for name in ("gains", "noise")})
    found, expected = jt.rates(**tensors), plain_rates(**tensors)
    torch.testing.assert_close(found, expected, rtol=1e-12, atol=0)
    slope = torch.tensor(np.random.default_rng(seed).normal(size=(2, 3)))
    gradients = (torch.autograd.grad(x, list(tensors.values()), slope) for x in (found, expected))
    torch.testing.assert_close(*gradients, rtol=1e-8, atol=0)


def test_rates_of_complex_amplitudes_with_a_cap_in_another_order():
    draw = np.random.default_rng(0)
    amplitudes = draw.normal(size=(2, 3, 3)) + 1j * draw.normal(size=(2, 3, 3))
    arrays = {"gains": amplitudes, "power": draw.uniform(0.5, 1, (2, 3)), "max_sinr": 0.2}
    tensors = leaves({name: np.asarray(x) for name, x in arrays.items()})

    def rates(**tensors):
        return jt.rates(**tensors, noise=0.1, axes=["batch", "rx", "tx"])

    gains = tensors["gains"].abs().square().mT[:, None]
    expected = plain_rates(gains, 0.1, tensors["power"][:, None])
    assert (expected > np.log(1.2)).any() and (expected < np.log(1.2)).any()
    torch.testing.assert_close(rates(**tensors), expected.clamp(max=np.log(1.2)))
    assert torch.autograd.gradcheck(*by_position(rates, tensors))
    assert torch.autograd.gradgradcheck(*by_position(rates, tensors), fast_mode=True)


@pytest.mark.parametrize("off", [0, -1e-12])
def test_a_link_that_is_off_has_the_derivative_from_above(off):
    tensors = leaves(allocation())
    tensors["power"].data[:, :, 0] = off
    totals = (f(**tensors).sum() for f in (jt.rates, plain_rates))
    torch.testing.assert_close(*(torch.autograd.grad(x, tensors["power"]) for x in totals))


@pytest.mark.parametrize("few_gains", [0, 100])
def test_steps_have_the_same_gradients_and_errors_in_one_program_or_many(few_gains, monkeypatch):
    monkeypatch.setattr(functions, "FEW_GAINS", few_gains)
    assert_gradients(js.WMMSE(tol=0, max_steps=3), channels())
    with pytest.raises(ValueError, match="budget"):
        jt.solve(**leaves(channels() | {"budget": -np.ones(3)}), method="fp")


def test_a_second_derivative_of_solve():
    def total(budget):
        return jt.solve(**channels() | {"budget": budget}, method="priced").objective.sum()

    assert torch.autograd.gradgradcheck(total, [leaves(channels())["budget"]], fast_mode=True)


def test_gradients_reach_the_start_and_the_settings():
    def rates(start, damping):
        method = js.IWFA(update="simultaneous", damping=damping, max_steps=2, tol=0)
        return jt.solve(**channels(), method=method, start=start).rates

    def efficiency(circuit_power):
        goal = js.goals.Efficiency(circuit_power)
        return jt.solve(**channels(), method="priced", goal=goal).objective

    start, number = (torch.full(x, 0.1, dtype=float, requires_grad=True) for x in ((2, 3), ()))
    assert torch.autograd.gradcheck(rates, [start, number], fast_mode=True)
    assert torch.autograd.gradcheck(efficiency, [number], fast_mode=True)


def test_a_trained_setting_serves_the_rest_of_jaxspec():
    problem = js.Problem.from_gains(**channels())
    found, expected = (
        js.solve(problem, js.IWFA(update="simultaneous", damping=x, max_steps=2)).power
        for x in (torch.tensor(0.25), 0.25)
    )
    np.testing.assert_allclose(found, expected)


def test_a_shortfall_has_a_gradient_and_info_has_nan():
    gain = torch.tensor(1.0, requires_grad=True)
    gains = (0.1 + (gain - 0.1) * torch.eye(2))[None]
    missed = jt.solve(gains, 0.1, 1.0, min_rate=2.0, goal="least-power").shortfall.sum()
    bound = jt.solve(gains, 0.1, 1.0, "dual-a").info.fdma_bound
    assert torch.autograd.grad(missed, gain, retain_graph=True)[0] == pytest.approx(-5 / 3)
    assert torch.autograd.grad(bound, gain)[0].isnan()


def test_start_and_key_reach_the_method():
    arrays, once = channels(), js.IWFA(max_steps=1)
    problem = js.Problem.from_gains(**arrays)
    for extra in ({"start": torch.full((2, 3), 0.1)}, {"key": jax.random.key(1)}):
        expected = js.solve(problem, once, **extra).power
        assert not np.allclose(expected, js.solve(problem, once).power)
        np.testing.assert_allclose(
            jt.solve(**leaves(arrays), method=once, **extra).power.data, expected
        )


def error_of(function, *arguments, **keywords):
    with pytest.raises((ValueError, TypeError)) as caught:
        function(*arguments, **keywords)
    return caught.type, str(caught.value)


@pytest.mark.parametrize("value", [np.nan, -1.0, -np.inf])
@pytest.mark.parametrize("name", channels())
def test_a_bad_value_gets_the_error_of_from_gains(name, value):
    arrays = channels()
    arrays[name].flat[-2] = value
    assert error_of(jt.solve, **leaves(arrays)) == error_of(js.Problem.from_gains, **arrays)


@pytest.mark.parametrize(
    "bad",
    [
        {"gains": np.ones((3, 3))},
        {"gains": np.ones((2, 2, 3, 4))},
        {"gains": np.ones((0, 3, 3))},
        {"noise": np.ones(4)},
        {"noise": np.ones(3) * 1j},
        {"noise": "-100dBm"},
        {"budget": None},
        {"budget": np.ones((5, 3))},
        {"axes": "batch,tx,rx"},
        {"station": np.array([0, 0, 1])},
        {"station": np.array([0, 0.5, 1]), "station_budget": 1.0},
        {"min_rate": np.array([0, -1.0, 0])},
    ],
    ids=lambda bad: "-".join(bad),
)
def test_a_bad_argument_gets_the_error_of_from_gains(bad):
    arrays = channels() | bad
    tensors = {n: torch.tensor(x) if isinstance(x, np.ndarray) else x for n, x in arrays.items()}
    assert error_of(jt.solve, **tensors) == error_of(js.Problem.from_gains, **arrays)


@pytest.mark.parametrize("value", [np.nan, np.inf, -0.5])
def test_a_bad_power_gets_the_error_of_rates(value):
    arrays = allocation()
    arrays["power"][1, 0, 2] = value
    problem = js.Problem.from_gains(arrays["gains"], arrays["noise"], 1.0)
    assert error_of(jt.rates, **leaves(arrays)) == error_of(js.rates, problem, arrays["power"])


def test_an_empty_batch_is_refused_by_name():
    with pytest.raises(ValueError, match="empty batch"):
        jt.solve(torch.ones(0, 1, 3, 3), 1.0, 1.0)


def test_a_list_of_tensors_is_refused_where_it_would_lose_gradients():
    budget = [torch.ones((), requires_grad=True)] * 3
    with pytest.raises(TypeError, match="budget is a list of tensors.*torch.stack"):
        jt.solve(**channels() | {"budget": budget})


def test_it_runs_inside_torch_compile():
    def loss(tensors):
        stations = {"station": torch.tensor([0, 0, 1]), "station_budget": 1.0}
        power = jt.solve(**tensors, method="iwfa").power
        return jt.rates(tensors["gains"], 0.1, 2 * power, **stations).sum()

    tensors = leaves(channels())
    losses = (f(tensors) for f in (loss, torch.compile(loss, backend="aot_eager")))
    torch.testing.assert_close(*(torch.autograd.grad(x, tensors["gains"]) for x in losses))


def test_forward_mode_raises_and_is_never_dropped():
    arrays, forward = allocation(), torch.autograd.forward_ad
    with forward.dual_level(), pytest.raises(NotImplementedError):
        power = torch.tensor(arrays["power"])
        jt.rates(**arrays | {"power": forward.make_dual(power, power)})


def test_both_functions_take_every_field_of_a_problem():
    fields = set(inspect.signature(js.Problem).parameters) - {"crosstalk"}
    assert fields <= set(inspect.signature(js.torch.solve).parameters)
    assert fields - set(inspect.signature(js.torch.rates).parameters) == {"budget"}


def test_a_goal_gives_its_value_and_its_gradient():
    # One link that owes R nats needs noise * expm1(R) / gain.
    owed = torch.tensor([0.7], dtype=torch.float64, requires_grad=True)
    gains = torch.tensor([[[0.5]]], dtype=torch.float64)
    solution = jt.solve(gains, 0.1, 5.0, min_rate=owed, goal="least-power")
    solution.objective.backward()
    np.testing.assert_allclose(solution.objective.item(), -0.2 * np.expm1(0.7))
    np.testing.assert_allclose(owed.grad, [-0.2 * np.exp(0.7)])
    with pytest.raises(ValueError, match="least-power"):
        jt.solve(gains, 0.1, 5.0, min_rate=owed, method="iwfa", goal="least-power")


def test_the_derivative_by_a_zero_gain_is_the_one_from_above():
    arrays = allocation()
    arrays["gains"][0, :, 1, 1] = arrays["gains"][1, 0, :, 2] = 0
    gains, noise, power = leaves(arrays).values()
    found, wanted = (
        torch.autograd.grad(f(gains, noise, power).sum(), gains)[0] for f in (jt.rates, plain_rates)
    )
    torch.testing.assert_close(found, wanted)


@pytest.mark.parametrize(
    "changes, text",
    [
        ({"budget": np.ones((2, 1, 1))}, "meet each of 2"),
        ({"gains": np.full((2, 2, 3, 3), 100.0), "noise": 1e-13}, "path losses in dB"),
        ({"station": [0, 0, 1], "station_budget": [1, 1, 2]}, "no link belongs to station 2"),
    ],
)
def test_doubtful_arguments_are_refused_on_every_call(changes, text):
    arrays = allocation() | changes
    arrays["gains"] = torch.tensor(arrays["gains"], requires_grad=True)
    if "budget" in arrays:
        del arrays["power"]
    for _ in range(2):
        with pytest.raises(ValueError, match=text):
            jt.solve(**arrays, method="iwfa") if "budget" in arrays else jt.rates(**arrays)


def test_the_kind_and_the_axis_of_stations():
    decibels = torch.tensor([[[10.0], [0.0]], [[0.0], [20.0]]], requires_grad=True)
    read = {"axes": "rx,station,tone", "station": [0, 1], "kind": "db"}
    rates = jt.rates(decibels, 1.0, torch.ones(1, 2), **read)
    np.testing.assert_allclose(rates.detach(), np.log([6, 51]), rtol=1e-6)
    rates[0].backward()
    assert decibels.grad[0, 0, 0] == pytest.approx(5 / 6 * np.log(10) / 10)
    full = jt.solve(decibels, 1.0, 1.0, "iwfa", **read).rates
    np.testing.assert_allclose(full.detach(), rates.detach(), rtol=1e-6)


def test_text_with_units_and_a_solution_as_the_power():
    gains = torch.tensor(channels()["gains"], requires_grad=True)
    solution = jt.solve(gains, "20dBm", "1W", "iwfa", gap="0dB")
    wanted = plain_rates(gains, 0.1, solution.power)
    for power in (solution, js.solve(js.Problem.from_gains(gains.detach(), 0.1, 1), "iwfa")):
        torch.testing.assert_close(jt.rates(gains, "100mW", power), wanted)
    slopes = [
        torch.autograd.grad(x.sum(), gains, retain_graph=True)[0]
        for x in (jt.rates(gains, 0.1, solution), wanted)
    ]
    torch.testing.assert_close(*slopes)
    problem = js.Problem.from_gains(gains.detach(), 0.1, 1)
    np.testing.assert_allclose(js.rates(problem, solution), wanted.detach())
    assert (jt.solve(gains, 0.1, 1, "iwfa", start=solution).steps < solution.steps).all()


def test_jaxs_debugging_checks_break_no_gradient():
    tensors = leaves(channels())
    with jax.debug_nans(), jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        jt.solve(**tensors, method="iwfa").sum_rate.sum().backward()
    assert tensors["gains"].grad.abs().sum() > 0


def test_gradients_reach_self_interference_and_limits():
    from methods import massive

    fields = massive.channel(1, 1, 4, 2)
    tensors = leaves(fields | {"limit_gains": fields["limit_gains"] + 0.1})  # Steps go both ways.
    function, inputs = by_position(lambda **x: jt.solve(**x, goal="max-min").power, tensors)
    assert torch.autograd.gradcheck(function, inputs, fast_mode=True)
    power = torch.ones(1, 4, dtype=torch.float64)
    del tensors["budget"]
    assert torch.autograd.gradcheck(*by_position(lambda **x: jt.rates(**x, power=power), tensors))


def test_exclusive_tones_reach_the_method():
    gains = torch.ones(1, 2, 2, 2, dtype=torch.float64)
    with pytest.raises(ValueError, match="IWFA cannot honour max_tones or orthogonal"):
        jt.solve(gains, 1.0, 1.0, "iwfa", max_tones=torch.tensor([1, 2]), orthogonal=True)
    rates = jt.rates(gains, 1.0, torch.ones(2, 2), max_tones=1, orthogonal=True)
    np.testing.assert_allclose(rates, 2 * np.log(1.5))
