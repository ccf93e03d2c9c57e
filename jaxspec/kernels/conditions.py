"""The conditions that a method's answer meets, as implicit differentiation needs them."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxspec.kernels.block import Block, PerLane, Power
from jaxspec.kernels.targets import LaneFlags


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Parameters:
    """All that an answer depends on: its block, and the numbers in its method and its goal."""

    block: Block
    numbers: Any
    method_of: Callable[[Any], Any] = dataclasses.field(metadata={"static": True})

    @property
    def method(self) -> Any:
        return self.method_of(self.numbers)

    def on(self, block: Block) -> "Parameters":
        return dataclasses.replace(self, block=block)


class Answer(NamedTuple):
    """The unknowns of the conditions: the power, and any others, such as multipliers."""

    power: Power
    others: Any = None


class Conditions(abc.ABC):
    """Equations F(answer, parameters) = 0, so that

        (dF/d answer) change in the answer = -(dF/d parameters) change in the parameters.

    See Blondel and others, "Efficient and Modular Implicit Differentiation". Below, `change` is
    JAX's tangent of `given`. Whatever takes it must be linear in it, so that JAX can transpose it.
    """

    def answer(self, power: Power, info: Any) -> Answer:
        """From a solution's power and info, with the lanes last."""
        return Answer(power)

    def hold(self, given: Parameters, at: Answer, info: Any) -> LaneFlags | bool:
        """Whether they are met nearly enough. By default every answer meets them."""
        return True

    def surplus(self, given: Parameters, at: Answer) -> Power:
        """What a little more of a power that is zero would gain, at the answer's prices.

        It is zero where it may rise at no cost, and NaN where there is no telling.
        """
        return jnp.full_like(at.power, jnp.nan)

    @abc.abstractmethod
    def answer_change(self, given: Parameters, change: Parameters, at: Answer) -> Answer:
        """The answer's tangent."""

    def is_optimum(self, given: Parameters, at: Answer) -> LaneFlags | bool:
        """Whether the objective is stationary, so that `optimum_change` applies."""
        return False

    def optimum_change(self, given: Parameters, change: Parameters, at: Answer) -> PerLane:
        """The objective's tangent, by the envelope theorem. It needs no linear system."""
        raise NotImplementedError


def nearly(like: Array) -> float:
    """The relative error at which conditions still count as met: 6e-6, or in float32 5e-3."""
    return float(jnp.finfo(like.dtype).eps) ** (1 / 3)
