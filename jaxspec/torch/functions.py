"""`solve` and `rates` on tensors."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import torch
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray
from torch import Tensor

from jaxspec.driver import entry
from jaxspec.goals.names import GoalLike
from jaxspec.kernels import evaluate
from jaxspec.kernels.method import Method
from jaxspec.model import solution, units
from jaxspec.model import validation as v
from jaxspec.model.arguments import given_fields, physical_fields
from jaxspec.model.axes import STANDARD, Axes
from jaxspec.model.fields import ARRAYS
from jaxspec.model.problem import Problem, is_valid
from jaxspec.model.quantities import naming_keywords
from jaxspec.model.settings import lifted, lowered
from jaxspec.model.tensors import on_host, power_of
from jaxspec.model.unknown import is_float
from jaxspec.torch.autograd import call
from jaxspec.torch.tensors import Placement

TensorLike: TypeAlias = "Tensor | ArrayLike"
Quantity: TypeAlias = "Tensor | units.Quantity"
PowerLike: TypeAlias = "Tensor | ArrayLike | Solution | solution.Solution"
Arrays = dict[str, v.Values]


@dataclasses.dataclass(frozen=True, eq=False)
class Solution:
    """A `jaxspec.Solution` of tensors. Rates are in nats. The gradient of `info` is NaN.

    Attributes:
        power: `[..., N, K]`, in the unit of `budget`.
        rates: `[..., K]`, each user's rate at `power`.
        sum_rate: `[...]`, their unweighted sum.
        objective: `[...]`, what was maximised.
        status: `[...]`, a `Status` for each channel. Above `MAX_STEPS`, do not use the answer.
        steps: `[...]`, how many steps the channel took.
        info: what else the method reports; else `None`.
        goal: the name of what was maximised.
        shortfall: `[..., K]`, the nats by which each user misses its `min_rate`, or zero.
    """

    power: Float[Tensor, "*batch N K"]
    rates: Float[Tensor, "*batch K"]
    sum_rate: Float[Tensor, "*batch"]
    objective: Float[Tensor, "*batch"]
    status: Int[Tensor, "*batch"]
    steps: Int[Tensor, "*batch"]
    info: Any = None
    goal: str | None = None
    shortfall: Float[Tensor, "*batch K"] | None = None

    def __repr__(self) -> str:
        summary = repr(on_host(self))
        return f"{summary}\n  tensors of {self.power.dtype} on {self.power.device}"


@torch.compiler.disable
def solve(
    gains: TensorLike,
    noise: Quantity,
    budget: Quantity,
    method: str | Method = "auto",
    *,
    goal: GoalLike | None = None,
    gap: Quantity = 1.0,
    weights: Quantity | None = None,
    mask: Quantity | None = None,
    axes: Axes | None = None,
    kind: str | None = None,
    min_rate: Quantity | None = None,
    max_sinr: Quantity | None = None,
    station: Quantity | None = None,
    station_budget: Quantity | None = None,
    self_interference: Quantity | None = None,
    limit_gains: Quantity | None = None,
    limit: Quantity | None = None,
    max_tones: Quantity | None = None,
    orthogonal: bool = False,
    min_power: Quantity | None = None,
    tone_spacing: float | str | None = None,
    symbol_rate: float | str | None = None,
    start: PowerLike | None = None,
    key: PRNGKeyArray | None = None,
) -> Solution:
    """`jaxspec.solve` of `Problem.from_gains`, with gradients through the solution to each input.

    Tensors, NumPy arrays and numbers may be mixed. The work is done in float64, whatever JAX's
    setting. The results have the widest type among the arrays, and the tensors' device.

    Args:
        gains: `[..., N, K, K]`, power gains indexed `[tone, tx, rx]`, or complex amplitudes.
        noise: one number, `[K]` or `[..., N, K]`, the noise power on one tone.
        budget: one number or `[..., K]`, each user's total power, in the unit of `noise`.
        gap, weights, mask, axes, kind, min_rate, max_sinr, station, station_budget: as in
            `Problem.from_gains`. For `[batch, K, K]` on one tone, pass `axes="batch,tx,rx"`.
        self_interference, limit_gains, limit, max_tones, orthogonal, min_power: as there too.
        tone_spacing, symbol_rate: as there too.
        method, goal, start, key: as in `jaxspec.solve`, so a goal of your own is written in
            `jax.numpy`. Gradients reach `start`, and tensors among the settings of the other two.
    """
    fixed, given = _split(locals(), "gains", "gap")
    tuned, tensors = lifted((method, goal))
    start = start.power if isinstance(start, Solution) else start
    if isinstance(start, Tensor):
        extras, start = {"start": start}, None
    else:
        extras, start = {}, power_of(start)
    settings = {f"setting {i}": x for i, x in enumerate(tensors)}
    found: dict[str, Any] = {}

    def solved(arrays: Arrays) -> tuple[tuple[Array, ...], Any]:
        method, goal = lowered(tuned, [arrays[name] for name in settings])
        problem = _checked(_problem, fixed, {name: arrays[name] for name in given})
        whole = entry.solve(problem, method, goal=goal, start=arrays.get("start", start), key=key)
        leaves, found["structure"] = jax.tree.flatten(whole)
        return tuple(filter(is_float, leaves)), [None if is_float(x) else x for x in leaves]

    reals, others = _on_tensors(solved, given, extras | settings)
    real = iter(reals)
    whole = found["structure"].unflatten(next(real) if x is None else x for x in others)
    return Solution(**{name: x for name, x in vars(whole).items() if name != "history"})


@torch.compiler.disable
def rates(
    gains: TensorLike,
    noise: Quantity,
    power: PowerLike,
    *,
    gap: Quantity = 1.0,
    weights: Quantity | None = None,
    mask: Quantity | None = None,
    axes: Axes | None = None,
    kind: str | None = None,
    min_rate: Quantity | None = None,
    max_sinr: Quantity | None = None,
    station: Quantity | None = None,
    station_budget: Quantity | None = None,
    self_interference: Quantity | None = None,
    limit_gains: Quantity | None = None,
    limit: Quantity | None = None,
    max_tones: Quantity | None = None,
    orthogonal: bool = False,
    min_power: Quantity | None = None,
    tone_spacing: float | str | None = None,
    symbol_rate: float | str | None = None,
) -> Float[Tensor, "*batch K"]:
    """Each user's rate in nats, `[..., K]`: `jaxspec.rates`, with derivatives of any order.

    Types and devices are as in `jaxspec.torch.solve`.

    Args:
        gains, noise, gap, axes, kind, max_sinr, self_interference, tone_spacing, symbol_rate: as
            in `Problem.from_gains`.
        power: `[..., N, K]`, or on one tone `[*batch, K]`, or a solution. It is in the unit of
            `noise`: watts, if that is text with a unit.
        weights, mask, min_rate, station, station_budget, limit_gains, limit: checked, so that one
            set of keywords serves both functions. As in `jaxspec.rates`, they change no rate.
        max_tones, orthogonal, min_power: likewise.
    """
    power = power.power if isinstance(power, Solution | solution.Solution) else power
    fixed, given = _split(locals(), "gains", "gap", "power")
    return _on_tensors(lambda x: ((_checked(_rates, fixed, x),), None), given, {})[0][0]


#: The arguments of `from_gains` that shape the problem, by name, in a form that `jit` can hash.
_Fixed = tuple[tuple[str, Any], ...]


def _split(arguments: dict[str, Any], *others: str) -> tuple[_Fixed, dict[str, Any]]:
    """A function's static arguments, and its arrays: the problem's fields and the `others`."""

    def frozen(x: Any) -> Any:
        return tuple(map(frozen, x)) if isinstance(x, list | tuple) else x

    fixed = {name: arguments[name] for name in ("axes", "kind", "tone_spacing", "symbol_rate")}
    arrays = {}
    for name, x in ({name: arguments[name] for name in others} | given_fields(arguments)).items():
        if name not in ("gains", "power") and units.is_written(x):
            fixed[name] = x
        elif name in ARRAYS or name in others:
            arrays[name] = x
        else:
            fixed[name] = v.as_values(name, on_host(x)).tolist()
    return frozen(list(fixed.items())), arrays


def _on_tensors(
    function: Callable[[Arrays], Any], given: dict[str, Any], extras: dict[str, Any]
) -> Any:
    """The `extras` have no say in the results' type and device."""
    placement, given = Placement.of(given.values()), given | extras
    # The backward pass reads the inputs again, and by then the caller may have changed them.
    copy = torch.is_grad_enabled() and any(getattr(x, "requires_grad", 0) for x in given.values())
    inputs = [placement.take(name, x, copy) for name, x in given.items()]
    names = list(given)
    results = call(lambda *x: function(dict(zip(names, x, strict=True))), inputs)
    return jax.tree.map(placement.give, results)


def _checked(function: Callable[..., tuple[Any, Array]], fixed: _Fixed, arrays: Arrays) -> Any:
    """Run `function` compiled. For a bad value, run it on the host to raise."""
    result, valid = _compiled(function, fixed, arrays)
    if not valid:
        function(fixed, jax.tree.map(np.asarray, jax.lax.stop_gradient(arrays)))
    return result


@functools.partial(jax.jit, static_argnums=(0, 1))
def _compiled(function: Callable[..., Any], fixed: _Fixed, arrays: Arrays) -> tuple[Any, Array]:
    return function(fixed, arrays)


def _problem(fixed: _Fixed, arrays: Arrays) -> tuple[Problem, Bool[Array, ""]]:
    problem = Problem.from_gains(**arrays, **dict(fixed))
    return problem, is_valid(problem).all() if problem.noise.size else jnp.array(True)


def _rates(fixed: _Fixed, arrays: Arrays) -> tuple[Float[Array, "*batch K"], Bool[Array, ""]]:
    power = v.as_values("power", arrays["power"])
    # Text is read first, with a budget of zero, which is the same in every unit.
    with naming_keywords():
        gains, gap, fields, _ = physical_fields(dict(fixed, **arrays, budget=0.0))
    # A budget only says what the SNR is, and how far below zero a power is still residue.
    largest = jax.lax.stop_gradient(jnp.where(jnp.isfinite(power), power, 0)).max(initial=0)
    fields |= {"gains": gains, "gap": gap, "budget": largest}
    problem, valid = _problem(
        (("axes", STANDARD), ("kind", dict(fixed)["kind"] and "power")), fields
    )
    found = evaluate.rates(problem, power)
    return found, valid & ~jnp.isnan(found).any()
