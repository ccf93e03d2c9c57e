"""Is the card right? Each answer is judged by NumPy's formulas, and by the CPU's in float64."""

import dataclasses
import tempfile
import time
from collections.abc import Callable, Collection
from functools import partial
from typing import Any
from unittest import mock

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

import jaxspec as js
from benchmarks.gpu import formulas
from benchmarks.gpu.cases import CASES, ONE_TONE, Case
from benchmarks.gpu.workers import Options, Stage, Task, WrongAnswer, say
from jaxspec import machine
from jaxspec.batching import layout, stores
from jaxspec.model import tensors

HEADING = """
Each error that is not 0, as a share. Against NumPy's formulas: the "rates", the "objective", the
"limits" and targets, the "rise" that check promises, and finite "differences". Against the CPU,
whose search may go another way: the "median" channel and its "gradient", the mean's "loss", and a
worse "status".
"""
#: What is allowed in float64, and in float32.
ROUNDING, CONVERGENCE = (1e-11, 1e-5), (1e-6, 1e-3)
ALLOWED = {
    "rates": ROUNDING,
    "objective": ROUNDING,
    "limits": (1e-9, 4e-5),
    "median": CONVERGENCE,
    "gradient": CONVERGENCE,
    "loss": (0.005, 0.005),
    "status": (0.1, 0.1),
    "rise": CONVERGENCE,
    "differences": (1e-3, 1e-3),
    "same rates": (1e-4, 1e-3),
    "misplaced": (0, 0),
}
Errors = dict[str, float]
#: From a case and a count of channels, to a function that finds the errors of the card's answers.
Trial = Callable[[Case, int], Callable[[], Errors]]


def on_host(tree: Any) -> Any:
    return jax.tree.map(lambda x: np.asarray(x, float if x.dtype.kind == "f" else None), tree)


def on_cpu(function: Callable[[js.Problem], Any], problem: js.Problem) -> Any:
    """The reference. Only the place of the data says where it runs, as for a user's own."""
    with jax.enable_x64(True):
        return on_host(function(jax.device_put(on_host(problem), jax.devices("cpu")[0])))


def difference(ours: ArrayLike, right: ArrayLike) -> Float[np.ndarray, " batch"]:
    """For each channel, relative to its largest entry, or to the typical channel's."""
    size = np.abs(right).reshape(len(right), -1).max(1)
    error = np.abs(ours - right).reshape(len(right), -1).max(1)
    return error / np.maximum(size, np.median(size)).clip(1e-300)


def by_numpy(problem: js.Problem, found: js.Solution, goal: js.Goal | str) -> Errors:
    """Both hold NumPy's arrays."""
    missed = formulas.shortfall(problem, found.power)[found.status <= js.Status.MAX_STEPS]
    objective = formulas.objective(problem, found.power, goal)
    return {
        "rates": difference(found.rates, formulas.rates(problem, found.power)).max(),
        "objective": difference(found.objective, objective).max(),
        "limits": np.max([formulas.excess(problem, found.power), *missed]),
    }


def by_cpu(found: Any, expected: Any) -> Errors:
    """Two results with an `objective` and a `status`."""
    return {
        "median": np.median(difference(found.objective, expected.objective)),
        "loss": np.maximum((expected.objective - found.objective).sum(), 0)
        / abs(expected.objective).sum(),
        "status": np.mean(found.status > expected.status),
    }


def too_large(errors: Errors, precision: str) -> dict[str, float]:
    """The limit of each error that is above it, or is NaN."""
    allowed = {key: ALLOWED[key][precision == "float32"] for key in errors}
    return {key: most for key, most in allowed.items() if not errors[key] <= most}


def judge(name: str, errors: Errors, precision: str, more: str = "") -> bool:
    over = too_large(errors, precision)
    cells = [
        f"{key} {float(f'{x:.0e}'):g}" + (f" > {over[key]:g}" if key in over else "")
        for key, x in errors.items()
        if x != 0
    ]
    say("WRONG" if over else "right", name, f"{precision}: {', '.join(cells) or 'exact'}{more}")
    return not over


def _solve(case: Case, count: int) -> Callable[[], Errors]:
    expected = on_cpu(case.solve, case.problem(count))

    def errors() -> Errors:
        problem = case.problem(count)
        solution = case.solve(problem)
        found = on_host(solution)
        misplaced = {"misplaced": solution.power.devices() != {machine.current_device()}}
        return by_numpy(on_host(problem), found, case.goal) | by_cpu(found, expected) | misplaced

    return errors


def _in_blocks(case: Case, count: int) -> Callable[[], Errors]:
    """As a batch goes that is too large for the card: in blocks, cut and joined there."""
    errors = _solve(case, count)

    def with_little_memory() -> Errors:
        with (
            mock.patch.object(layout, "_lanes_in_memory", return_value=8),
            mock.patch.object(stores, "WORTH_COMPILING", 0),
        ):
            return errors()

    return with_little_memory


def _check(case: Case, count: int) -> Callable[[], Errors]:
    """Every other point is the CPU's optimum, and the rest have half of its power."""
    exact = case.problem(count)
    power = on_cpu(case.solve, exact).power * np.resize([1 - 1e-7, 0.5], count)[:, None, None]
    examine = partial(js.check, power=power, goal=case.goal, tol=1e-3)
    expected = on_cpu(examine, exact)

    def errors() -> Errors:
        report = on_host(examine(case.problem(count)))
        value = partial(formulas.objective, on_host(exact), goal=case.goal)
        promised = value(power) + report.improvement
        return {
            "rise": difference(promised, value(power + report.direction)).max(),
            "median": np.median(difference(report.multipliers, expected.multipliers)[::2]),
            "status": np.mean(report.verdict != expected.verdict),
        }

    return errors


def _gradient(case: Case, count: int, under_jit: bool = False) -> Callable[[], Errors]:
    """Of the first user's rate, by the logarithm of every input."""

    def slopes(problem: js.Problem) -> Float[jax.Array, "batch inputs"]:
        slope = jax.grad(lambda problem: case.solve(problem).rates[:, 0].sum())(problem)
        parts = jax.tree.leaves(jax.tree.map(lambda x, y: x * y, problem, slope))
        return jax.numpy.concatenate([x.reshape(count, -1) for x in parts], 1)

    def rate(scale: float) -> Float[np.ndarray, " batch"]:
        problem = dataclasses.replace(exact, noise=exact.noise * np.exp(scale))
        return formulas.rates(on_host(problem), on_cpu(case.solve, problem).power)[:, 0]

    exact = case.problem(count)
    expected, by_noise = on_cpu(slopes, exact), (rate(1e-3) - rate(-1e-3)) / 2e-3

    def errors() -> Errors:
        problem = case.problem(count)
        found = on_host((jax.jit(slopes) if under_jit else slopes)(problem))
        total = found[:, : case.users * case.tones].sum(1)  # The noise is the first input.
        return {
            "differences": np.median(difference(total, by_noise)),
            "gradient": np.median(difference(found, expected)),
        }

    return errors


def _schedule(case: Case, count: int) -> Callable[[], Errors]:
    def plan(problem: js.Problem) -> js.Solution:
        found = js.schedule(problem, slots=10, goal=case.goal)
        parts = found.power, found.rates, found.mean_rates, found.objective, found.status
        return js.Solution(*parts, steps=None)

    expected = on_cpu(plan, case.problem(count))

    def errors() -> Errors:
        problem = case.problem(count)
        found, problem = on_host(plan(problem)), on_host(problem)
        rates = np.stack([formulas.rates(problem, x) for x in found.power.swapaxes(0, 1)], 1)
        fairness = (problem.weights * np.log(rates.mean(1))).sum(1)
        return by_cpu(found, expected) | {
            "rates": difference(found.rates, rates).max(),
            "objective": difference(found.objective, fairness).max(),
            "limits": np.max([formulas.excess(problem, x) for x in found.power.swapaxes(0, 1)]),
        }

    return errors


def _sweep(case: Case, count: int) -> Callable[[], Errors]:
    """The channels are drawn on the card, in three chunks."""
    shape = {"users": case.users, "tones": case.tones}

    def errors() -> Errors:
        with tempfile.TemporaryDirectory() as folder:
            sweep = js.sweep(
                folder, [case.method], count, shape, save_powers=True, chunk_size=count // 3 + 1
            )
            trials, power = sweep.results(case.method), sweep.powers(case.method)
        found = on_host(js.Solution(power, *trials[1:]))
        problem = js.scenarios.wireless(jax.random.key(0), count, **shape)
        expected = on_cpu(case.solve, problem)
        return by_numpy(on_host(problem), found, case.goal) | by_cpu(found, expected)

    return errors


def _torch(case: Case, count: int, where: str) -> Callable[[], Errors]:
    import torch

    import jaxspec.torch

    arrays = case.arrays(count + 1)
    exact = js.Problem(**arrays)[1:]
    expected = on_cpu(case.solve, exact)
    slope = on_cpu(jax.grad(lambda problem: case.solve(problem).rates[:, 0].sum()), exact).budget

    def tensor(values: np.ndarray) -> torch.Tensor:
        """A slice, which need not begin where its memory does."""
        whole = torch.tensor(values, dtype=torch.float64 if jax.enable_x64.value else torch.float32)
        if jax.default_backend() == "cpu":
            return whole[1:]
        return (whole.pin_memory() if where == "pinned" else whole.to(where))[1:]

    def errors() -> Errors:
        given = {name: tensor(x) for name, x in arrays.items()}
        solve = partial(jaxspec.torch.solve, given.pop("crosstalk"), method=case.method, **given)
        solution = solve()  # With no gradient wanted, JAX reads the tensors' own memory.
        found = on_host(tensors.on_host(solution))
        budget = given["budget"].requires_grad_()
        solve().rates[:, 0].sum().backward()
        every = by_numpy(on_host(exact), found, case.goal) | by_cpu(found, expected)
        return every | {
            "gradient": np.median(difference(budget.grad.cpu().numpy(), slope)),
            "misplaced": {solution.power.device, budget.grad.device} != {budget.device},
        }

    # A rehearsal's tensors are all on the CPU, which must then play the card.
    as_card = mock.patch.object(machine, "is_cpu", lambda device: False)
    return as_card(errors) if where == "cuda" and jax.default_backend() == "cpu" else errors


_TARGETS = Case("priced", constraints=("min_rate",))
_SOLVES = {part: [("", _solve, case) for case in cases] for part, cases in CASES.items()}
#: The slowest come first, and then those that no other case stands in for.
PARTS: dict[str, list[tuple[str, Trial, Case]]] = {
    "goals": _SOLVES["goals"],
    "constraints": _SOLVES["constraints"],
    "torch": [
        (f"{where} tensors, ", partial(_torch, where=where), Case("priced"))
        for where in ("cuda", "pinned")
    ],
    "gradients": [
        *(("gradient of ", _gradient, x) for x in (_TARGETS, Case("priced"), Case("dual-b"))),
        ("gradient of ", _gradient, Case("fplinq", **ONE_TONE)),
        ("gradient under jit of ", partial(_gradient, under_jit=True), Case("iwfa")),
    ],
    "check": [
        ("check of ", _check, Case("priced")),
        ("check of ", _check, Case("priced", "sinr-product")),
        ("check of ", _check, _TARGETS),
    ],
    "schedule": [("schedule of ", _schedule, Case(goal="proportional-fair", **ONE_TONE))],
    "sweep": [("sweep of ", _sweep, Case("hybrid"))],
    "blocks": [("many blocks of ", _in_blocks, Case("iwfa"))],
} | _SOLVES


def tasks(parts: Collection[str], options: Options) -> list[Task]:
    return [
        Task(f"{words}{case}", partial(_run, f"{words}{case}", trial, case))
        for part, trials in PARTS.items()
        if part in parts and (part != "torch" or options.has_torch)
        for words, trial, case in trials
    ]


def _run(name: str, trial: Trial, case: Case, stage: Stage) -> None:
    errors, verdicts = trial(case, 30 if stage.options.rehearse else 203), []
    for precision in stage.options.precisions:
        began = time.perf_counter()
        with jax.enable_x64(precision == "float64"):
            found = errors()
        verdicts.append(judge(name, found, precision, f" ({time.perf_counter() - began:.0f} s)"))
    if not all(verdicts):
        raise WrongAnswer
