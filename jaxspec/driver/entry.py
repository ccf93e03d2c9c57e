"""`solve`: check the arguments, and hand them on."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxspec.batching.eager import reporting_to
from jaxspec.batching.entry import broadcast_rows, is_staged
from jaxspec.batching.progress import is_wanted, progress_bar
from jaxspec.driver.derivative import differentiable_dispatch
from jaxspec.driver.dispatch import dispatch
from jaxspec.driver.loop import Inputs
from jaxspec.driver.plan import Request
from jaxspec.goals.goal import Goal
from jaxspec.goals.names import OWN, GoalLike, as_goal, name_of
from jaxspec.goals.standard import SumRate
from jaxspec.kernels.method import Method, require_runnable
from jaxspec.methods.registry import as_method
from jaxspec.methods.stages import require_goal, stages_of
from jaxspec.model import validation as v
from jaxspec.model.keys import as_key
from jaxspec.model.plausibility import broadcast_batches
from jaxspec.model.problem import PowerLike, Problem, broadcast_problem, require_problem, with_power
from jaxspec.model.public import public
from jaxspec.model.settings import as_jax, lifted, lowered
from jaxspec.model.solution import Solution


@public
def solve(
    problem: Problem,
    method: str | Method = "auto",
    *,
    goal: GoalLike | None = None,
    start: PowerLike | None = None,
    key: PRNGKeyArray | None = None,
    history: bool = False,
    progress: bool = False,
) -> Solution:
    """Allocate power on every channel of `problem`.

    It works under `jit`, `vmap`, `grad` and `jvp`. A derivative is that of the returned value, or
    NaN. It reaches the problem, `start`, and arrays among the method's and the goal's settings.
    Called directly, it uses every core or every local accelerator, and Ctrl-C stops it.

    Args:
        method: a name such as "iwfa", or a configured `Method` such as `IWFA(tol=1e-8)`.
        goal: what to maximise: a name from `jaxspec.goals` such as "max-min", a utility, or a
            `Goal`. By default the weighted sum-rate. `auto`, `priced` and `gradient` take any, and
            `whole-bits` takes "least-power". The other methods refuse all but the sum-rate.
        start: `[..., N, K]`, the power to begin from, or a `Solution`. It may overspend.
        key: for a random start, or random updates. It broadcasts with the batch: one key gives
            every channel the same draws, so that an answer never depends on its neighbours, and
            `jax.random.split(key, batch_shape)` gives each its own.
        history: also return the values after each step, in `Solution.history`.
        progress: show a bar, in a terminal or a notebook. Under `jit`, `vmap` or `grad` there is
            no progress to see, and it raises.

    >>> problem = Problem([[1.0], [4.0]], [[[1.0]], [[1.0]]], budget=5.0)
    >>> solve(problem, "iwfa").power.tolist()
    [[4.0], [1.0]]
    """
    require_problem(problem)
    method = as_method(method)
    chosen: Goal = SumRate()
    if goal is not None:
        hashable, settings = lifted(goal)
        chosen = lowered(as_goal(hashable), settings)
        require_goal(method, chosen)
    require_runnable(method, problem, key is not None)
    last = stages_of(method, chosen, problem)
    batches = {"problem": problem.batch_shape}
    if start is not None:
        if not method.takes_start:
            raise ValueError(f"start has no meaning for {type(method).__name__}; leave it out")
        if not last.method.takes_start:
            raise ValueError(
                f"start has no meaning for {name_of(chosen)} on one tone, which is solved exactly; "
                "leave it out"
            )
        start = with_power(problem, start, "start", v.NON_NEGATIVE)[1]
        batches["start"] = start.shape[:-2]
    if key is not None:
        key = as_key(key)
        batches["key"] = key.shape
    batch = broadcast_batches(**batches)
    if 0 in batch:
        raise ValueError(f"problem has the empty batch shape {batch}; pass at least one channel")

    request, key_data = Request(last, bool(history)), None
    if key is not None:
        request, key_data = (
            request._replace(key_impl=jax.random.key_impl(key)),
            jax.random.key_data(key),
        )
    inputs = Inputs(
        broadcast_problem(problem, batch),
        None if start is None else broadcast_rows(start, batch + jnp.shape(start)[-2:]),
        None if key_data is None else broadcast_rows(key_data, batch + key_data.shape[-1:]),
    )
    template, arrays = lifted(request)
    if is_wanted(progress):
        solution = _dispatch_on_view(request, inputs, arrays)
    elif v.is_traced(inputs, arrays):
        solution = differentiable_dispatch(template, as_jax(arrays), inputs)
    else:  # A plain call is quicker without that wrapper.
        solution = dispatch(request, inputs)
    name = name_of(chosen) if method.is_linear() else f"{OWN}{type(method).__name__}"
    return dataclasses.replace(solution, goal=name)


def _dispatch_on_view(request: Request, inputs: Inputs, settings: object) -> Solution:
    if is_staged((inputs, settings)):
        raise ValueError(
            "progress=True cannot be shown under jit, vmap or grad, where the whole batch is one "
            "compiled call; leave it out there"
        )
    size = math.prod(inputs.problem.batch_shape)
    with progress_bar(True, "solve", size) as bar, reporting_to(bar.advance):
        solution = jax.block_until_ready(dispatch(request, inputs))
        bar.reach(size, size)  # A batch on a mesh is one call, which reports nothing.
    return solution
