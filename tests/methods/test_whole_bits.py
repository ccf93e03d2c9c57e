"""Whole bits, against tables of every choice of bits and against finite differences."""

import dataclasses

import cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import unit_diagonal
from hypothesis import given, settings
from hypothesis import strategies as st
from methods.bit_tables import most_weighted_bits, table

import jaxspec as js

pytestmark = pytest.mark.slow

BIT = np.log(2)
COUNT, USERS, MOST = 16, 3, 5
STATION = np.array([0, 0, 1])


@dataclasses.dataclass(frozen=True)
class FromFlat(js.WholeBits):
    """The search without `auto` before it, which is most of the time to compile."""

    honours, traced_settings = js.WholeBits.honours, js.WholeBits.traced_settings

    def prerequisites(self):
        return ()

    def start(self, block, given):
        flat = js.Start(power=jnp.ones_like(block.noise) * block.budget[:, None] / block.tones)
        return super().start(block, given._replace(earlier=(flat,)))


def arrays_for(seed, tones=3):
    rng, shape = np.random.default_rng(seed), (COUNT, tones, USERS)
    has_target = rng.random((COUNT, USERS)) < 0.4
    return {
        "noise": 10 ** rng.uniform(-2.3, -0.5, shape),
        "crosstalk": unit_diagonal(10 ** rng.uniform(-3, -0.3, (*shape, USERS))),
        "budget": rng.uniform(0.5, 2, (COUNT, USERS)),
        "weights": rng.uniform(0.3, 1, (COUNT, USERS)),
        "mask": rng.uniform(0.4, 2, shape),
        "min_rate": rng.uniform(0, 2.5 * tones, (COUNT, USERS)) * has_target,
        "max_sinr": rng.uniform(10, 2 ** (MOST + 1) - 2, shape),
        "station_budget": rng.uniform(0.7, 3, (COUNT, 2)),
    }


def awkward_arrays():
    arrays = arrays_for(2)
    arrays["min_rate"][:7] = 0
    arrays["budget"][0, 1] = arrays["mask"][1, 0] = arrays["station_budget"][2, 0] = 0
    arrays["noise"][3, 1] = arrays["noise"][3, :, 2] = np.inf
    arrays["weights"][4] = arrays["weights"][5, 0] = arrays["budget"][6] = 0
    arrays["max_sinr"][7] = arrays["mask"][7] = arrays["station_budget"][7] = np.inf
    arrays["min_rate"][8] = 1e4, 0, 0
    return arrays


def problem_of(arrays):
    return js.Problem(**arrays, station=STATION)


def solved(problem, method, tolerance=1e-12):
    """The solution, once its powers are seen to carry its bits and to keep every limit."""
    solution = jax.device_get(js.solve(problem, method))
    power, bits = solution.power.astype(float), solution.info.bits
    others = np.asarray(problem.crosstalk, float) * (1 - np.eye(problem.users))
    sinr = power / (np.asarray(problem.noise) + np.einsum("...ntr,...nt->...nr", others, power))
    assert bits.dtype.kind == "i"
    np.testing.assert_allclose(sinr, 2.0**bits - 1, tolerance)
    assert (power.sum(-2) <= np.asarray(problem.budget) * (1 + tolerance)).all()
    assert problem.mask is None or (power <= np.asarray(problem.mask)).all()
    assert problem.max_sinr is None or (2.0**bits - 1 <= np.asarray(problem.max_sinr)).all()
    if problem.station is not None:
        spent = power.sum(-2) @ np.eye(2)[STATION]
        assert (spent <= np.asarray(problem.station_budget) * (1 + tolerance)).all()
    met = True
    if problem.min_rate is not None:
        met = (bits.sum(-2) * BIT >= np.asarray(problem.min_rate) * (1 - 1e-9)).all(-1)
    np.testing.assert_array_equal(solution.status == js.Status.CONVERGED, met)
    return solution


@pytest.mark.parametrize("tones", [1, 3])
def test_tiny_problems_come_close_to_the_integer_optimum(tones):
    problem = problem_of(arrays_for(0, tones))
    solution = solved(problem, FromFlat())
    best = np.array([most_weighted_bits(problem[i], MOST) for i in range(COUNT)])
    possible = np.isfinite(best)
    assert 8 < possible.sum() < COUNT
    np.testing.assert_array_equal(solution.status == js.Status.CONVERGED, possible)
    shares = (solution.objective / BIT / best)[possible]
    assert shares.max() < 1 + 1e-9 and shares.mean() > 0.999


@settings(max_examples=6)
@given(st.integers(0, 10**6))
def test_no_further_bit_fits(seed):
    problem = problem_of(arrays_for(seed))
    solution, i = solved(problem, FromFlat(effort=0.1)), seed % COUNT
    choices, power, allowed = table(problem[i], MOST)
    more = choices - solution.info.bits[i][:, None]
    tone, choice = np.nonzero(allowed & (more.min(-1) >= 0) & (more.sum(-1) == 1))
    spent = solution.power[i].sum(0) - solution.power[i, tone] + power[tone, choice]
    over = (spent > np.asarray(problem.budget[i])).any(1)
    assert (
        over | (spent @ np.eye(2)[STATION] > np.asarray(problem.station_budget[i])).any(1)
    ).all()


def test_what_is_useless_or_forbidden_gets_no_bits():
    solution = solved(problem_of(awkward_arrays()), FromFlat())
    bits = solution.info.bits.sum(1)
    assert not (bits[4].any() or bits[5, 0] or bits[6].any()) and bits[[0, 1, 2, 3, 5]].any(1).all()
    # A target out of reach gets all that its user could carry alone.
    alone = dataclasses.replace(problem_of(awkward_arrays())[8], min_rate=0, weights=[1, 0, 0])
    assert solution.status[8] == js.Status.INFEASIBLE
    assert bits[8, 0] == round(most_weighted_bits(alone, MOST))


@pytest.mark.parametrize(("x64", "unit"), [(True, 1e6), (True, 1e-13), (False, 1e-13)])
def test_the_unit_the_precision_and_the_neighbours_do_not_matter(x64, unit):
    arrays = awkward_arrays()
    expected = solved(problem_of(arrays), FromFlat())
    for name in ("noise", "budget", "mask", "station_budget"):
        arrays[name] *= unit
    with jax.enable_x64(x64):
        problem = problem_of({name: x[::-1] for name, x in arrays.items()})
        solution = solved(problem, FromFlat(), 1e-12 if x64 else 1e-5)
    same = (solution.info.bits[::-1] == expected.info.bits).all((1, 2))
    assert same.mean() >= (1 if x64 else 0.9)


def test_derivatives_are_those_at_fixed_bits():
    def outputs(problem):
        solution = js.solve(problem, FromFlat())
        return jnp.column_stack([solution.power.reshape(COUNT, -1), solution.objective])

    problem, rng = problem_of(arrays_for(3)), np.random.default_rng(0)
    met = solved(problem, FromFlat()).status == js.Status.CONVERGED
    turn = jax.tree.map(lambda x: x * rng.normal(size=x.shape), problem)
    change = jax.jvp(outputs, (problem,), (turn,))[1]
    up, down = (
        outputs(jax.tree.map(lambda x, t, h=h: x + h * t, problem, turn)) for h in (1e-7, -1e-7)
    )
    np.testing.assert_allclose(change[met], ((up - down) / 2e-7)[met], 1e-5, 1e-7)

    def gradient(problem):
        return cases.finite_part(jax.grad(lambda p: outputs(p).sum())(problem), problem)

    along = sum(jax.tree.leaves(jax.tree.map(jnp.vdot, gradient(problem), turn)))
    np.testing.assert_allclose(along, change.sum(), 1e-9)
    gradient(problem_of(awkward_arrays()))


def test_one_link_without_a_cap_takes_its_cheapest_bits_up_to_the_last_watt():
    noise = 2.0 ** np.array([-40, -3, 0, 1, 6])
    costs = np.sort(np.outer(noise, 2.0 ** np.arange(60)).ravel())
    problem = js.Problem(noise[:, None], np.ones((5, 1, 1)), costs[:53].sum())
    assert solved(problem, FromFlat()).info.bits.sum() == 53


@pytest.mark.parametrize(
    ("start", "end", "weights", "mbit"),
    [
        ([0, 4], [5, 7], [0.8, 0.2], 0),
        ([0, 2], [4, 3.2], [0.55, 0.45], 0),
        ([0, 4], [5, 7], [0, 1], 1),
    ],
)
def test_a_near_far_pair_reaches_the_dual_bound(start, end, weights, mbit):
    problem = js.scenarios.dsl(start, end, weights=weights, max_bits=15)
    problem = dataclasses.replace(problem, min_rate=[mbit * 250 * BIT, 0])
    solution = solved(problem, "whole-bits")
    assert solution.status == js.Status.CONVERGED
    assert (
        0.998 < solution.objective / BIT / most_weighted_bits(problem, 15, whole=False) < 1 + 1e-9
    )


def test_twenty_five_lines_beat_rounding_down_and_meet_a_target_each():
    start, rng = np.arange(25) % 2 * 3.0, np.random.default_rng(0)
    binder = js.scenarios.dsl(start, start + np.linspace(2, 4.5, 25), max_bits=15)
    noise, crosstalk, mask = (
        np.asarray(x[::4]) for x in (binder.noise, binder.crosstalk, binder.mask)
    )
    problem = js.Problem(
        noise, crosstalk, binder.budget / 4, np.ones(25), mask, min_rate=0, max_sinr=2**15 - 1
    )
    flat = np.asarray(binder.budget) / binder.tones
    sinr = flat / (noise + flat @ (crosstalk * (1 - np.eye(25))))
    bits = solved(problem, FromFlat()).info.bits.sum(0)
    assert bits.sum() > 1.05 * np.minimum(np.floor(np.log2(1 + sinr)), 15).sum()

    owed = dataclasses.replace(
        problem, weights=10 ** rng.uniform(-1, 0, 25), min_rate=0.95 * bits * BIT
    )
    solution = solved(owed, FromFlat())
    assert solution.status == js.Status.CONVERGED
    assert solution.objective > bits @ owed.weights * BIT
