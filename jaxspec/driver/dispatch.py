"""Turn the stages of a method and their inputs into a job for `map_batch`."""

from collections.abc import Callable
from typing import Any

from jaxspec.batching import rows
from jaxspec.batching.eager import run_now
from jaxspec.batching.entry import compile_ahead, map_batch
from jaxspec.batching.layout import Job
from jaxspec.driver.loop import Channels, Inputs, Seed, load, run_block, run_stage
from jaxspec.driver.plan import Entry, Numbers, Plan, Request, make_plan
from jaxspec.driver.stepping import Result
from jaxspec.goals.goal import Goal
from jaxspec.kernels import lanes
from jaxspec.kernels.folding import FEW_USERS
from jaxspec.kernels.method import Count, Done, Method
from jaxspec.machine import near
from jaxspec.methods.stages import stages_of
from jaxspec.model.problem import Problem, without_constraints
from jaxspec.model.settings import as_jax, lifted
from jaxspec.model.solution import Solution


def dispatch(request: Request, inputs: Inputs) -> Solution:
    job, numbers = make_job(request, inputs.problem)
    return map_batch(job, numbers, inputs, len(inputs.problem.batch_shape))


def dispatch_on_host(request: Request, inputs: Inputs) -> Solution:
    """`dispatch` from NumPy arrays to NumPy arrays."""
    job, numbers = make_job(request, inputs.problem)
    return run_now(job, numbers, inputs, len(inputs.problem.batch_shape), to_host=True)


def make_job(request: Request, problem: Problem) -> tuple[Job, tuple[Numbers, ...]]:
    users, tones = problem.users, problem.tones
    request, arrays = lifted(request)
    with near(problem):  # A method's working size may depend on the device.
        plan, numbers, working_size = make_plan(request, users, tones, problem.noise.dtype)
    sizes = users * users * tones, working_size, users * tones
    has_lanes = gains_by_lanes(problem) and not _is_alone(plan)
    job = Job(_in_one_program, plan, *sizes, cpu_lanes=has_lanes, in_parts=_stage_by_stage)
    arrays = as_jax(arrays)
    return job, tuple(own._replace(arrays=arrays) for own in numbers)


def gains_by_lanes(problem: Problem) -> bool:
    """One tone of many users fills a CPU's vectors by itself, as a matrix times a vector."""
    return problem.tones > 1 or problem.users <= 2 * FEW_USERS


def job_for(problem: Problem, method: Method, goal: Goal | None) -> tuple[Job, tuple[Numbers, ...]]:
    """What `solve(problem, method, goal=goal)` will run."""
    return make_job(Request(stages_of(method, goal, problem)), problem)


def compile_for(problem: Problem, method: Method, goal: Goal | None) -> None:
    job, numbers = job_for(problem, method, goal)
    compile_ahead(job, numbers, Inputs(problem, None, None), len(problem.batch_shape))


def _stage_by_stage(
    plan: Plan, numbers: tuple[Numbers, ...], inputs: Inputs, run: Callable[..., Any]
) -> Solution:
    """Each stage is a program of its own, which other methods can reuse: see `Job.in_parts`."""
    if _is_alone(plan):
        return run(_in_one_program, plan, numbers, inputs)
    return _in_turn(plan, inputs, lambda i, own: run(run_stage, plan[i].outline, numbers[i], own))


def _in_one_program(
    plan: Plan, width: int, numbers: tuple[Numbers, ...], inputs: Inputs, live: Count
) -> Solution:
    """The kernel of `solve`: see `Job`."""
    if not _is_alone(plan):
        return _in_turn(
            plan, inputs, lambda i, own: run_stage(plan[i].outline, width, numbers[i], own, live)
        )

    def all_stages(inputs: Inputs, is_live: Done) -> Solution:
        loaded = load(Channels(inputs, is_live), is_live, validates=True)
        return _in_turn(
            plan, inputs, lambda i, own: run_block(plan[i].outline, numbers[i], own, *loaded)
        )

    return rows.map_blocks(all_stages, inputs, width, live)


def _is_alone(plan: Plan) -> bool:
    """Whether no stage regroups its channels. Then all share one program, and load a block once."""
    return all(entry.outline.alone for entry in plan)


def _in_turn(plan: Plan, inputs: Inputs, run: Callable[[int, Channels], Result]) -> Solution:
    results: list[Result] = []
    for place, entry in enumerate(plan):
        results.append(run(place, _channels(entry, inputs, results)))
    return results[-1].solution


def _channels(entry: Entry, inputs: Inputs, results: list[Result]) -> Channels:
    """Only what the stage uses, so that its program is the same whatever runs around it."""
    (problem, start, key_data), method = inputs, entry.outline.settings
    if entry.start is not None:
        start = results[entry.start].solution.power
    elif not method.takes_start:
        start = None
    seeds, xp = (results[place] for place in entry.seeds), lanes.namespace(problem.noise)
    return Channels(
        Inputs(problem if entry.constrained else without_constraints(problem), start, key_data),
        valid=results[-1].valid if results else xp.ones(len(problem.noise), bool),
        seeds=tuple(Seed(x.solution.power, x.converged, x.solution.steps, x.finite) for x in seeds),
    )
