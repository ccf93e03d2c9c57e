"""Draw and solve one chunk on each local device at once."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int, PRNGKeyArray

from jaxspec.batching.eager import WHOLE_KERNELS
from jaxspec.driver.entry import solve
from jaxspec.kernels.method import Method, require_runnable
from jaxspec.model.problem import Problem
from jaxspec.sweeps.settings import Point

Scenario = Callable[..., Problem]

#: Trials are counted in 32 bits. This last index is no trial's, and seeds the random starts.
MAX_TRIALS = 2**32 - 1
_EACH = PartitionSpec("chunks")


@dataclasses.dataclass(frozen=True)
class Engine:
    """The part of a sweep that runs on the devices.

    Drawing and each method are compiled apart, once for all devices, and a real-valued setting is
    an argument. So a grid of distances compiles no more than one distance does.
    """

    scenario: Scenario
    methods: tuple[Method, ...]
    seed: int
    random_start: bool

    def inspect(self, point: Point) -> Problem:
        """The shapes of one trial. Raises what the scenario or a method has against `point`."""
        # Known settings, unlike traced ones, are checked by the scenario.
        draw = functools.partial(self.scenario, first_trial=0, **point)
        problem = jax.eval_shape(lambda: draw(_key(np.uint32(self.seed)), 1))
        if not isinstance(problem, Problem) or problem.batch_shape != (1,):
            raise ValueError("the scenario must return a Problem with the batch shape (trials,)")
        for method in self.methods:
            require_runnable(method, problem, self.random_start)
        return problem

    def launch(self, point: Point, firsts: Sequence[int], size: int) -> list[list[list[Array]]]:
        """Start a chunk of `size` trials at each of `firsts`, at most one for each device.

        It returns at once, with arrays to come, indexed `[chunk][method][field]`.
        """
        devices = jax.local_devices()
        mesh = Mesh(devices, ("chunks",))
        padded = np.resize(np.array(firsts, np.uint32), len(devices))
        starts = jax.device_put(padded, NamedSharding(mesh, _EACH))
        real = {name: value for name, value in point.items() if _is_real(value)}
        fixed = tuple((name, value) for name, value in point.items() if name not in real)
        seed = np.uint32(self.seed)
        problem, keys = _draw(
            self.scenario, fixed, size, self.random_start, mesh, seed, starts, real
        )
        results = [_solve(method, mesh, problem, keys) for method in self.methods]
        return [
            [[x.addressable_data(chunk) for x in fields] for fields in results]
            for chunk in range(len(firsts))
        ]


def _is_real(value: Any) -> bool:
    return all(map(_is_real, value)) if isinstance(value, tuple) else isinstance(value, float)


def _key(seed: np.uint32 | Int[Array, ""]) -> PRNGKeyArray:
    return jax.random.key(seed, impl="threefry2x32")


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3, 4), compiler_options=WHOLE_KERNELS)
def _draw(
    scenario: Scenario,
    fixed: tuple[tuple[str, Any], ...],
    size: int,
    random_start: bool,
    mesh: Mesh,
    seed: Int[Array, ""],
    starts: Int[Array, " devices"],
    real: Point,
) -> tuple[Problem, PRNGKeyArray | None]:
    def draw(first: Int[Array, " 1"], seed: Int[Array, ""], real: Point) -> Any:
        problem = scenario(_key(seed), size, first_trial=first[0], **dict(fixed), **real)
        if not random_start:
            return problem, None
        root = jax.random.fold_in(_key(seed), np.uint32(MAX_TRIALS))
        trials = first[0] + jnp.arange(size, dtype=first.dtype)
        return problem, jax.vmap(functools.partial(jax.random.fold_in, root))(trials)

    specs = _EACH, PartitionSpec(), PartitionSpec()
    run = jax.shard_map(draw, mesh=mesh, in_specs=specs, out_specs=_EACH, check_vma=False)
    return run(starts, seed, real)


@functools.partial(jax.jit, static_argnums=(0, 1), compiler_options=WHOLE_KERNELS)
def _solve(
    method: Method, mesh: Mesh, problem: Problem, keys: PRNGKeyArray | None
) -> tuple[Array, ...]:
    def run(problem: Problem, keys: PRNGKeyArray | None) -> tuple[Array, ...]:
        s = solve(problem, method, key=keys)
        return s.rates, s.sum_rate, s.objective, s.status, s.steps

    spread = jax.shard_map(run, mesh=mesh, in_specs=_EACH, out_specs=_EACH, check_vma=False)
    return spread(problem, keys)
