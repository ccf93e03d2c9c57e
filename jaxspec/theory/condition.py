"""What a condition returns, and which problems the paper's theorems speak of."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxspec.model.constraints import refuse_constraints
from jaxspec.model.problem import Problem, is_valid, require_problem
from jaxspec.model.public import public

Function = TypeVar("Function", bound=Callable[..., Any])
Margin = Float[Array, "..."]
Flag = Bool[Array, "..."]

# A strict inequality must hold by this many units of rounding, or equality could pass for it.
ROUNDINGS = 128


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Condition:
    """A condition of the paper, tested on each channel of a batch.

    The theorems give sufficient conditions: where one fails, its conclusion may still be true.

    Attributes:
        holds: the condition applies and is met. A strict inequality must be met by more than
            rounding.
        margin: the least of `parts`. It is negative where the condition fails, has no unit, and is
            NaN where the condition does not apply.
        applies: whether the hypotheses cover this problem at all.
        parts: the margin of each inequality, under its number in the paper. Unless the function
            says otherwise, it is the side that should be larger over the other side, less 1.
    """

    holds: Flag
    margin: Margin
    applies: Flag
    parts: dict[str, Margin]

    def __bool__(self) -> bool:
        return bool(self.holds)


def unconstrained(function: Function) -> Function:
    """Make `function` refuse every constraint, and self-interference. The paper has none."""

    @functools.wraps(function)
    @public
    def checked(problem: Problem, *args: Any, **kwargs: Any) -> Any:
        require_problem(problem)
        refuse_constraints(problem, f"theory.{function.__name__}, like the paper,")
        return function(problem, *args, **kwargs)

    return cast(Function, checked)


def clears(margin: Margin) -> Flag:
    """Whether a strict inequality holds by more than rounding."""
    return margin > ROUNDINGS * jnp.finfo(margin.dtype).eps


def judge(applies: Flag, parts: dict[str, Margin], met: Flag | None = None) -> Condition:
    """Build a `Condition`. Unless `met` decides, every part is a strict inequality."""
    parts = {name: jnp.where(applies, part, jnp.nan) for name, part in parts.items()}
    margin = functools.reduce(jnp.minimum, parts.values())
    holds = applies & (clears(margin) if met is None else met)
    return Condition(holds, margin, jnp.broadcast_to(applies, margin.shape), parts)


def has_plain_objective(problem: Problem) -> Bool[Array, "*batch"]:
    """Whether the data are valid, and the objective is a positive multiple of the sum-rate."""
    plain = is_valid(problem)
    if problem.weights is not None:
        plain &= ((problem.weights == problem.weights[..., :1]) & (problem.weights > 0)).all(-1)
    return plain


def in_scope(problem: Problem) -> Bool[Array, "*batch"]:
    """Whether this is problem (4): equal weights, positive budgets, finite noise, no real mask."""
    covered = has_plain_objective(problem) & (problem.budget > 0).all(-1)
    if problem.mask is not None:
        covered &= (problem.mask >= problem.budget[..., None, :]).all((-2, -1))
    return covered & (problem.noise < jnp.inf).all((-2, -1))


def least_crosstalk(problem: Problem) -> tuple[Float[Array, "*batch N"], Float[Array, "*batch N"]]:
    """On each tone, the least crosstalk between two users, and the least product of both ways."""
    alpha, same_user = problem.crosstalk, np.eye(problem.users, dtype=bool)
    return (
        jnp.where(same_user, jnp.inf, alpha).min((-2, -1)),
        jnp.where(same_user, jnp.inf, alpha * alpha.swapaxes(-2, -1)).min((-2, -1)),
    )
