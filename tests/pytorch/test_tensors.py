"""`jaxspec.torch`, against finite differences, JAX, and the rate written in PyTorch."""

import gc
import inspect

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxspec as js

torch = pytest.importorskip("torch")

import jaxspec.torch as jt  # noqa: E402
from jaxspec.torch.tensors import Placement, to_jax  # noqa: E402

pytestmark = pytest.mark.torch

FIELDS = ("power", "rates", "sum_rate", "objective")
TIGHT = {"iwfa": js.IWFA(tol=1e-14, max_steps=2000), "auto": "auto"}


def channels(seed=0):
    """Two channels of two tones and three links. Weak crosstalk leaves most powers free to move."""
    draw = np.random.default_rng(seed).uniform
    return {
        "gains": draw(0.02, 0.1, (2, 2, 3, 3)) + np.eye(3) * draw(0.7, 1.5, (2, 2, 1, 3)),
        "noise": draw(0.1, 0.3, (2, 2, 3)),
        "budget": draw(1, 2, (2, 3)),
        "gap": draw(1, 2, 3),
        "weights": draw(0.8, 1.2, 3),
        "mask": np.array([[0.3, 5, 5], [5, 5, 5]]),
    }


def allocation(seed=0):
    arrays = channels(seed)
    power = np.random.default_rng(seed).uniform(0.1, 1, (2, 2, 3))
    return {"gains": arrays["gains"], "noise": arrays["noise"], "power": power}


def leaves(arrays, dtype=None):
    return {name: torch.tensor(x, dtype=dtype, requires_grad=True) for name, x in arrays.items()}


def plain_rates(gains, noise, power):
    signal = torch.diagonal(gains, dim1=-2, dim2=-1) * power
    received = (gains * power[..., None]).sum(-2)
    return torch.log1p(signal / (noise + received - signal)).sum(-2)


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


def test_a_second_derivative_of_solve_raises_and_is_never_dropped():
    tensors = leaves(channels())
    total = jt.solve(**tensors, method="iwfa").sum_rate.sum()
    (slope,) = torch.autograd.grad(total, tensors["budget"], create_graph=True)
    torch.testing.assert_close(
        slope, torch.autograd.grad(total, tensors["budget"], retain_graph=True)[0]
    )
    with pytest.raises(RuntimeError, match="first derivatives only"):
        (total + slope.square().sum()).backward()


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.float16, torch.bfloat16])
def test_results_and_gradients_keep_the_type(dtype):
    tensors = leaves(channels(), dtype)
    solution = jt.solve(**tensors, method="iwfa")
    solution.sum_rate.sum().backward()
    assert {getattr(solution, name).dtype for name in FIELDS} == {dtype}
    assert {x.grad.dtype for x in tensors.values()} == {dtype}
    assert solution.status.tolist() == [js.Status.CONVERGED] * 2 and str(dtype) in repr(solution)
    exact = js.Problem.from_gains(**{name: x.detach().double() for name, x in tensors.items()})
    expected = torch.tensor(np.asarray(js.solve(exact, "iwfa").power))
    torch.testing.assert_close(solution.power, expected.to(dtype))


@pytest.mark.parametrize(
    ("noise", "dtype"),
    [
        (0.25, torch.float32),
        (np.float64(0.25), torch.float32),
        ([0.25] * 3, torch.float32),
        (np.full(3, 0.25, ">f4")[::-1], torch.float32),
        (np.full(3, 0.25), torch.float64),
        (jax.numpy.full(3, 0.25), torch.float64),
        (torch.tensor(0.25, dtype=torch.float64), torch.float64),
    ],
)
def test_the_widest_array_sets_the_type(noise, dtype):
    gains, power = torch.tensor(allocation()["gains"]).float(), torch.ones(2, 2, 3, dtype=int)
    expected = plain_rates(gains.double(), 0.25, power).to(dtype)
    torch.testing.assert_close(jt.rates(gains, noise, power), expected)


def test_results_go_to_the_device_of_the_tensors():
    placement = Placement.of([1.0, torch.ones(()), torch.ones(3, device="meta")])
    assert placement.give(torch.ones(2, dtype=torch.float64)).device.type == "meta"


def test_a_float64_tensor_reaches_jax_without_a_copy():
    tensor = torch.rand(4, 1, 3, 3, dtype=torch.float64)
    array = to_jax(Placement.of([tensor]).take("gains", tensor, copy=False))
    assert array.unsafe_buffer_pointer() == tensor.data_ptr()


@pytest.mark.parametrize(
    "view",
    [
        lambda x: x[:2, :, :3, :3].mT,
        lambda x: x[::2, :, ::2, ::2],
        lambda x: x[:1, :1, :3, :3].expand(2, 2, 3, 3),
        lambda x: x.flatten()[1:37].view(2, 2, 3, 3),
        lambda x: x.flatten()[:9].as_strided((1, 1, 3, 3), (0, 7, 3, 1)),
    ],
)
def test_any_view_works(view):
    whole = torch.tensor(np.random.default_rng(0).uniform(size=(4, 2, 6, 6)), requires_grad=True)
    power = torch.ones(3, dtype=torch.float64).expand(2, view(whole).shape[1], 3)
    found, expected = (f(view(whole), 0.1, power) for f in (jt.rates, plain_rates))
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(*(torch.autograd.grad(x.sum(), whole) for x in (found, expected)))
    torch.testing.assert_close(jt.rates(view(whole).detach(), 0.1, power), expected)


@pytest.mark.parametrize("needs_gradient", [True, False])
def test_changes_in_place_after_the_call_harm_nothing(needs_gradient):
    def run(spoil):
        arrays = channels()
        tensors = leaves(arrays)
        with torch.set_grad_enabled(needs_gradient):
            solution = jt.solve(**tensors | {"mask": arrays["mask"]}, method="iwfa")
        if spoil:
            for x in (*tensors.values(), solution.power, solution.status, solution.sum_rate):
                x.detach().fill_(7)
            arrays["mask"][:] = 7
        if not needs_gradient:
            return solution.rates, solution.objective
        return solution.rates, torch.autograd.grad(solution.rates[:, 0].sum(), tensors["gains"])

    torch.testing.assert_close(run(True), run(False), rtol=0, atol=0)


def test_a_training_loop_compiles_once_and_frees_what_it_kept(caplog):
    def step(seed):
        tensors = leaves(channels(seed))
        power = jt.solve(**tensors, method="iwfa").power
        loss = jt.rates(tensors["gains"], 0.1 + seed, power).sum()
        loss.backward()
        return loss

    losses = [step(0)]
    gc.collect()
    before = len(jax.live_arrays())
    with jax.log_compiles():
        losses += [step(seed) for seed in range(1, 4)]
    gc.collect()
    assert not [line for line in caplog.messages if "ompil" in line]
    assert len(jax.live_arrays()) <= before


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
        ({"budget": np.ones((2, 1, 1))}, "meets each of 2"),
        ({"gains": np.full((2, 2, 3, 3), 100.0), "noise": 1e-13}, "path losses in dB"),
        ({"station": [0, 0, 1], "station_budget": [1, 1, 2]}, "no link belongs to station 2"),
    ],
)
def test_doubtful_arguments_warn_on_every_call(changes, text):
    arrays = allocation() | changes
    arrays["gains"] = torch.tensor(arrays["gains"], requires_grad=True)
    if "budget" in arrays:
        del arrays["power"]
    for _ in range(2):
        with pytest.warns(UserWarning, match=text) as caught:
            jt.solve(**arrays, method="iwfa") if "budget" in arrays else jt.rates(**arrays)
        assert [x.filename for x in caught] == [__file__]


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
    gains = torch.ones(2, 2, 2, dtype=torch.float64)
    with pytest.raises(ValueError, match="IWFA cannot honour max_tones or orthogonal"):
        jt.solve(gains, 1.0, 1.0, "iwfa", max_tones=torch.tensor([1, 2]), orthogonal=True)
    rates = jt.rates(gains, 1.0, torch.ones(2, 2), max_tones=1, orthogonal=True)
    np.testing.assert_allclose(rates, 2 * np.log(1.5))


def test_a_pinned_tensor_is_copied(monkeypatch):
    """Pinning needs a GPU, so this tensor only says to DLPack what a pinned one does."""
    tensors = {name: torch.tensor(x) for name, x in channels().items()}
    expected = jt.solve(**tensors, method="iwfa").power
    pinned, plain = tensors["gains"].data_ptr(), torch.Tensor.__dlpack_device__
    monkeypatch.setattr(torch.Tensor, "is_pinned", lambda x: x.data_ptr() == pinned)
    monkeypatch.setattr(
        torch.Tensor, "__dlpack_device__", lambda x: (3, 0) if x.is_pinned() else plain(x)
    )
    with pytest.raises((TypeError, BufferError, RuntimeError), match="(?i)dlpack|backend"):
        jax.numpy.from_dlpack(tensors["gains"])
    assert torch.equal(jt.solve(**tensors, method="iwfa").power, expected)


def test_cpu_tensors_get_the_cpus_layout_where_jax_has_an_accelerator(card):
    widths = []

    class Spy(js.Method):
        max_steps, solves = 0, "water-filling"

        def start(self, block, given):
            widths.append(block.budget.shape[-1])
            return block.budget[:, None]

    budget = torch.tensor([3.0], requires_grad=True)
    with jax.default_device(card):
        jt.solve(torch.ones(1, 1, 1), 1.0, budget, Spy()).sum_rate.backward()
    assert set(widths) == {1} and budget.grad.item() == pytest.approx(1 / 4)
