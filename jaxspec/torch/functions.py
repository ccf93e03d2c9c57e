"""`solve` and `rates` on tensors."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import torch
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray
from torch import Tensor

from jaxspec.driver import entry
from jaxspec.goals.names import GoalLike
from jaxspec.kernels import evaluate
from jaxspec.kernels.method import Composite, Method
from jaxspec.methods.registry import as_method
from jaxspec.model import solution, units
from jaxspec.model import validation as v
from jaxspec.model.arguments import given_fields, physical_fields
from jaxspec.model.axes import STANDARD, Axes
from jaxspec.model.fields import ARRAYS
from jaxspec.model.problem import Problem, is_valid
from jaxspec.model.quantities import naming_keywords
from jaxspec.model.settings import is_hashable, lifted, lowered
from jaxspec.model.tensors import on_host, power_of
from jaxspec.model.unknown import is_float
from jaxspec.torch.autograd import call
from jaxspec.torch.tensors import Placement

TensorLike: TypeAlias = "Tensor | ArrayLike"
Quantity: TypeAlias = "Tensor | units.Quantity"
PowerLike: TypeAlias = "Tensor | ArrayLike | Solution | solution.Solution"
Arrays = dict[str, v.Values]

# Up to this many gains, a gradient's steps on one core take less time than JAX's Python does.
FEW_GAINS = 2**14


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
    inputs = given | extras | settings
    is_brief = (
        _has_plain_steps(as_method(tuned[0]))
        and key is start is None
        and _wants_gradient(inputs)
        and is_hashable(tuned)
        and math.prod(np.shape(gains)) <= FEW_GAINS
    )
    asked = _Asked(fixed, tuple(given), tuned, tuple(settings), start, key)
    reals, rest = _on_tensors(_solved, asked, given, extras | settings, is_brief)
    real = iter(reals)
    whole = jax.tree.map(lambda x: next(real) if _is_gap(x) else x, rest, is_leaf=_is_gap)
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
    return _on_tensors(_rates, fixed, given, {}, whole=True)[0][0]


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


@dataclasses.dataclass(frozen=True)
class _Bound:
    """`function(static, arrays by name)`, as a function of the arrays that `jit` can hash."""

    function: Callable[[Any, Arrays], Any]
    static: Any
    names: tuple[str, ...]

    def __call__(self, *arrays: v.Values) -> Any:
        return self.function(self.static, dict(zip(self.names, arrays, strict=True)))


def _on_tensors(
    function: Callable[[Any, Arrays], Any],
    static: Any,
    given: dict[str, Any],
    extras: dict[str, Any],
    whole: bool,
) -> Any:
    """`function` gives `reals, (rest, is_valid)`. The `extras` have no say in type and device."""
    placement, given = Placement.of(given.values()), given | extras
    # The backward pass reads the inputs again, and by then the caller may have changed them.
    copy = _wants_gradient(given)
    inputs = [placement.take(name, x, copy) for name, x in given.items()]
    bound = _Bound(function, static, tuple(given))
    reals, (rest, valid) = call(bound, inputs, whole)
    if not valid:  # On the host, a bad value raises.
        with jax.enable_x64(True):
            bound(*(np.asarray(on_host(x)) for x in inputs))
    return jax.tree.map(placement.give, (reals, rest))


def _wants_gradient(inputs: dict[str, Any]) -> bool:
    return torch.is_grad_enabled() and any(getattr(x, "requires_grad", 0) for x in inputs.values())


def _has_plain_steps(method: Method) -> bool:
    """A search is long at any size, so it needs every core and must not be repeated."""
    return method.unrolls and not isinstance(method, Composite)


class _Asked(NamedTuple):
    """The arguments of `solve` that are no tensors, and the names of those that are."""

    fixed: _Fixed
    fields: tuple[str, ...]
    tuned: tuple[Any, Any]
    settings: tuple[str, ...]
    start: Any
    key: Any


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Gap:
    """Where a real array was taken out of a solution."""


def _is_gap(x: object) -> bool:
    return isinstance(x, _Gap)


def _solved(asked: _Asked, arrays: Arrays) -> tuple[tuple[Array, ...], Any]:
    method, goal = lowered(asked.tuned, [arrays[name] for name in asked.settings])
    pose = _problem if isinstance(arrays["gains"], np.ndarray) else _compiled_problem
    problem, valid = pose(asked.fixed, {name: arrays[name] for name in asked.fields})
    start = arrays.get("start", asked.start)
    whole = entry.solve(problem, method, goal=goal, start=start, key=asked.key)
    if "start" in arrays:
        valid &= (whole.status != solution.Status.INVALID_INPUT).all()
    rest = jax.tree.map(lambda x: _Gap() if is_float(x) else x, whole)
    return tuple(filter(is_float, jax.tree.leaves(whole))), (rest, valid)


def _problem(fixed: _Fixed, arrays: Arrays) -> tuple[Problem, Bool[Array, ""]]:
    problem = Problem.from_gains(**arrays, **dict(fixed))
    return problem, is_valid(problem).all() if problem.noise.size else jnp.array(True)


_compiled_problem = jax.jit(_problem, static_argnums=0)


def _rates(fixed: _Fixed, arrays: Arrays) -> tuple[tuple[Float[Array, "*batch K"]], Any]:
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
    return (found,), (None, valid & ~jnp.isnan(found).any())
