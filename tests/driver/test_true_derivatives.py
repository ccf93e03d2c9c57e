"""Every method, status and argument: a derivative is that of the returned value, or NaN.

Each argument moves in two ways: its entries that are not zero by relative amounts, and then one
entry that is zero upwards. Finite differences are the judge. They excuse only a kink or a jump that
they prove, by disagreeing with themselves.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxspec as js
from jaxspec.methods.registry import BY_NAME

pytestmark = pytest.mark.slow

USERS, CHANNELS = 3, 12
OUTPUTS = ("power", "rates", "sum_rate", "objective", "shortfall")
CONSTRAINTS = ("min_rate", "max_sinr", "station_budget", "limit", "limit_gains")


@dataclasses.dataclass(frozen=True)
class Projected(js.Method):
    """It stops early on some channels, and has no conditions."""

    max_steps: int = 12

    def prerequisites(self):
        return (js.FP(max_steps=2),)

    def start(self, block, given):
        return given.earlier[0].power

    def step(self, block, power, count):
        slope = jax.grad(lambda power: block.weighted_sum_rate(power).sum())(power)
        new = block.clip(power * jnp.exp(0.3 * jnp.tanh(slope)))
        return new, abs(new - power).max((0, 1)) < 0.02


def case(name, method, goal=None, tones=3, parts=(), unknown=0.0):
    """`unknown` is the share of channels on which an ordinary change may give NaN."""
    return pytest.param(method, goal, tones, ("weights", *parts), unknown, id=name)


CASES = [
    case("fp", js.FP(max_steps=15), tones=1, parts=["start"]),
    case("fp-tones", js.FP(max_steps=15), parts=["start", "mask", "self_interference"]),
    case("wmmse", js.WMMSE(tol=1e-13, max_steps=150), parts=["start", "mask"]),
    case("iwfa", js.IWFA(tol=1e-14), parts=["start", "mask"]),
    case("iwfa-short", js.IWFA(max_steps=2, tol=0), parts=["start"]),
    case(
        "iwfa-loose",
        js.IWFA(update="simultaneous", tol=0.1),
        parts=["start"],
        unknown=0.1,
    ),
    case("iwfa-caps", js.IWFA(max_steps=5, tol=1e-14), parts=["max_sinr"]),
    case("iwfa-self", js.IWFA(max_steps=9, tol=1e-14), parts=["self_interference"]),
    case("own", Projected(), parts=["start"]),
    case("hybrid", js.Hybrid(iwfa=js.IWFA(max_steps=3, tol=0))),
    *(case(x, x, parts=["mask"]) for x in ("dual-a", "dual-b", "local-a", "fdma-exact")),
    case("local-b", "local-b"),
    *(case(x, x, tones=1) for x in js.ONE_TONE_METHODS),
    case("priced", "priced", parts=["start", "mask"]),
    case("priced-short", js.Priced(max_steps=1), unknown=1.0),
    case("priced-loose", js.Priced(tol=0.1), unknown=1.0),
    case("gradient", js.Gradient(polish_after=5), js.utilities.SmoothMaxMin()),
    case("adam", js.Gradient(polish_after=None, max_steps=9), unknown=0.5),
    case("auto", "auto", parts=["mask"]),
    case("max-min", "auto", "max-min", 1, ["mask", *CONSTRAINTS]),
    case("least-power", "auto", "least-power", 1, ["min_rate", "self_interference"]),
    case("constraints", "priced", parts=["mask", *CONSTRAINTS]),
    case("one-tone", "priced", tones=1, parts=["min_rate", "limit", "limit_gains"]),
    case("max-min-tones", "priced", "max-min", parts=["min_rate"]),
    case("least-power-tones", "priced", "least-power", parts=["min_rate"], unknown=0.1),
    case("fair", "priced", "proportional-fair", parts=["min_rate"], unknown=0.1),
    case("efficiency", "priced", js.goals.Efficiency(1.0), parts=["station_budget"]),
    case("short", js.Priced(max_steps=4), "max-min", unknown=1.0),
    case("max-tones", "auto", parts=["max_tones"]),
    case("equal-power", "equal-power", parts=["mask", "station_budget"]),
    case("floors", "priced", parts=["min_power", "min_rate", "max_sinr"], unknown=0.1),
    case("floors-one-tone", "auto", "max-min", 1, ["min_power"], unknown=0.1),
    case("floors-on", "auto", parts=["min_power", "max_tones"]),
    case("whole-bits", "whole-bits"),
]


def arguments(tones, parts):
    """Channels 0 to 7 each have something at zero, 8 has identical tones, and 9 is infeasible."""
    rng, by_tone = np.random.default_rng(tones), (CHANNELS, tones, USERS)
    x = {
        "gains": rng.exponential(0.3, (*by_tone, USERS)) + 2 * np.eye(USERS),
        "noise": rng.uniform(0.1, 0.4, by_tone),
        "budget": rng.uniform(1, 2, (CHANNELS, USERS)),
        "weights": rng.uniform(0.5, 1.5, (CHANNELS, USERS)),
        "mask": rng.uniform(0.3, 1.5, by_tone),
        "start": rng.uniform(0.05, 0.3, by_tone),
        "min_rate": rng.uniform(0.1, 0.8, (CHANNELS, USERS)) * tones * [1, 0, 1],
        "max_sinr": rng.uniform(2, 9, by_tone),
        "station_budget": rng.uniform(1, 3, (CHANNELS, 2)),
        "limit": rng.uniform(0.5, 2, (CHANNELS, 1)),
        "limit_gains": rng.uniform(0.2, 1, (*by_tone, 1)),
        "self_interference": rng.uniform(0.01, 0.1, by_tone),
        "max_tones": np.ones((CHANNELS, USERS)),
        "min_power": rng.uniform(0.05, 0.3, by_tone),
    }
    x["min_power"][0, :, 1] = x["min_power"][[0, 4], 0] = 0
    x["budget"][0, 1] = x["weights"][1, 1] = x["mask"][2, 0, 1] = x["gains"][3, 0, 1, 1] = 0
    x["start"][4, 0, 0] = x["limit"][5] = x["station_budget"][6, 1] = x["min_rate"][5] = 0
    x["gains"][7, :, 0, 1:] = x["weights"][7, 0] = x["self_interference"][7] = 0
    x["gains"][8], x["noise"][8], x["min_rate"][9] = x["gains"][8, :1], 0.2, 2.5 * tones
    return {name: x[name] for name in ("gains", "noise", "budget", *parts)}


def turns(x):
    """By name, a change in one argument of every channel."""
    rng, found = np.random.default_rng(0), {}
    for name, values in x.items():
        if name != "max_tones":
            found[name] = {name: values * rng.uniform(-1, 1, values.shape)}
            is_zero = (values == 0).reshape(CHANNELS, -1)
            if (first := is_zero & (is_zero.cumsum(1) == 1)).any():
                found[f"{name} at zero"] = {name: first.reshape(values.shape).astype(float)}
    return {label: {n: turn.get(n, 0 * x[n]) for n in x} for label, turn in found.items()}


@pytest.mark.parametrize(("method", "goal", "tones", "parts", "unknown"), CASES)
def test_a_derivative_is_true_or_nan(method, goal, tones, parts, unknown):
    def outputs(x):
        fields = {name: values for name, values in x.items() if name != "start"}
        station = {"station": [0, 1, 0]} if "station_budget" in x else {}
        problem = js.Problem.from_gains(**fields, **station)
        solution = js.solve(problem, method, goal=goal, start=x.get("start"))
        rows = [getattr(solution, name).reshape(CHANNELS, -1) for name in OUTPUTS]
        return jnp.concatenate(rows, 1), solution.status

    def at(step):
        return np.asarray(outputs({name: x[name] + step * turn[name] for name in x})[0])

    x = arguments(tones, parts)
    value, linear, status = jax.linearize(outputs, x, has_aux=True)
    has_value, judged = np.asarray(status) != js.Status.NOT_FINITE, []
    weights = np.random.default_rng(1).normal(size=value.shape) * has_value[:, None]
    (gradient,) = jax.linear_transpose(linear, x)(weights)
    for label, turn in turns(x).items():
        ours, is_edge = np.asarray(linear(turn))[has_value], "zero" in label
        with np.errstate(invalid="ignore"):
            steps = (1e-5, 2e-5, 4e-5) if is_edge else (1e-5, -1e-5, 2e-5)
            a, b, c = ((at(step) - value)[has_value] / step for step in steps)
        slope, other = (2 * a - b, 2 * b - c) if is_edge else ((a + b) / 2, 2 * a - c)
        allowed = 2e-4 * (abs(slope).max(1, keepdims=True) + 0.05)
        is_smooth = (abs(slope - other) <= allowed).all(1)
        is_wrong = (abs(ours - slope) > 3 * allowed).any(1)
        assert not (is_wrong & is_smooth).any(), (label, ours[is_wrong], slope[is_wrong])
        is_known = np.isfinite(ours).all(1)
        assert is_edge or np.mean(~is_known) <= unknown, (label, is_known)
        judged.append(is_smooth.mean())

        # Reverse mode agrees, NaN for NaN.
        products = (np.where(turn[n] == 0, 0, gradient[n]) * turn[n] for n in x)
        along = sum(product.reshape(CHANNELS, -1).sum(1) for product in products)[has_value]
        forward = (ours * weights[has_value]).sum(1)
        both = ~np.isnan(along + forward) if unknown else ...
        np.testing.assert_allclose(along[both], forward[both], 1e-6, 1e-7, err_msg=label)
    assert np.mean(judged) > 0.85


def test_every_method_is_swept():
    swept = {type(BY_NAME.get(x.values[0], x.values[0])) for x in CASES}
    assert swept >= set(map(type, BY_NAME.values()))
