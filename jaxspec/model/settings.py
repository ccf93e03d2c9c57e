"""Take the arrays out of a method's or a goal's settings, so that they can be learned.

What is left can be hashed, and so names a compiled program. The arrays are its arguments.
"""

import copy
import dataclasses
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxspec.model.tensors import is_tensor, on_host

Thing = TypeVar("Thing")

_PLAIN = (type(None), bool, int, float, str)


@dataclasses.dataclass(frozen=True)
class _Place:
    position: int


@dataclasses.dataclass(frozen=True)
class Lifted:
    """Stands for an array, or for a tuple, a list or any other pytree that holds some."""

    structure: Any
    leaves: tuple[Any, ...]


def is_learned(x: object) -> bool:
    """Whether JAX traces this value, or PyTorch wants its gradient."""
    return isinstance(x, jax.core.Tracer) or getattr(x, "requires_grad", False) is True


def lifted(thing: Thing) -> tuple[Thing, tuple[Any, ...]]:
    """A dataclass, or a pytree of them, with a `Lifted` in place of each array, and those arrays.

    A dataclass that can be hashed as it is keeps its known arrays, which may steer Python code. But
    no method can compute with a tensor.
    """
    arrays: dict[int, Any] = {}

    def lift(value: Any, is_taken: Callable[[Any], bool]) -> Any:
        if _is_dataclass(value):
            is_taken = _is_foreign if is_hashable(value) else _is_array
            return _with_fields(value, lambda x: lift(x, is_taken))
        leaves, structure = jax.tree.flatten(value, _is_dataclass)
        new = [lift(x, is_taken) if _is_dataclass(x) else x for x in leaves]
        if not any(map(is_taken, leaves)):
            return (
                value if all(map(operator.is_, new, leaves)) else jax.tree.unflatten(structure, new)
            )
        arrays.update({id(x): x for x in leaves if is_taken(x)})
        places = {key: _Place(i) for i, key in enumerate(arrays)}
        return Lifted(structure, tuple(places.get(id(x), x) for x in new))

    return lift(thing, _is_foreign), tuple(arrays.values())


def lowered(thing: Thing, arrays: Sequence[Any]) -> Thing:
    """The inverse of `lifted`. It validates nothing."""

    def lower(x: Any) -> Any:
        if isinstance(x, _Place):
            return arrays[x.position]
        if isinstance(x, Lifted):
            return x.structure.unflatten(map(lower, x.leaves))
        return _with_fields(x, lambda field: lowered(field, arrays)) if _is_dataclass(x) else x

    return jax.tree.map(lower, thing, is_leaf=_is_dataclass) if arrays else thing


def as_jax(arrays: Sequence[Any]) -> tuple[jax.Array, ...]:
    return tuple(jnp.asarray(on_host(x)) for x in arrays)


def is_hashable(value: Hashable) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


def _with_fields(thing: Any, change: Callable[[Any], Any]) -> Any:
    result = thing
    for field in dataclasses.fields(thing):
        old = getattr(thing, field.name, None)
        if not isinstance(old, _PLAIN) and (new := change(old)) is not old:
            result = copy.copy(result)
            object.__setattr__(result, field.name, new)
    return result


def _is_foreign(x: object) -> bool:
    return is_learned(x) or is_tensor(x)


def _is_array(x: object) -> bool:
    return is_learned(x) or (hasattr(x, "__dlpack__") and not isinstance(x, np.generic | type))


def _is_dataclass(x: object) -> bool:
    return dataclasses.is_dataclass(x) and not isinstance(x, type)
