"""Turn a method and its inputs into a job for `map_batch`."""

from typing import Any, NamedTuple

from jaxspec.batching.entry import compile_ahead, map_batch
from jaxspec.batching.layout import Job
from jaxspec.driver.loop import Inputs, Program, solve_chunk
from jaxspec.driver.plan import Cast, Numbers, cast, make_plan
from jaxspec.kernels.method import Method
from jaxspec.model.problem import Problem
from jaxspec.model.solution import Solution


class Request(NamedTuple):
    """The arguments of `solve` that are not arrays."""

    method: Method
    history: bool = False
    key_impl: Any = None


def make_job(request: Request, problem: Problem) -> tuple[Job, Numbers]:
    method, history, key_impl = request
    last, users, tones = cast(method, problem), problem.users, problem.tones
    stages, numbers = make_plan(last, users, tones, problem.noise.dtype, history)
    sizes = users * users * tones, _working_size(last, users, tones)
    return Job(solve_chunk, Program(stages, history, key_impl), *sizes), numbers


def _working_size(part: Cast, users: int, tones: int) -> int:
    earlier = (_working_size(other, users, tones) for other in part.earlier)
    return max([part.method.working_size(users, tones), *earlier])


def dispatch(request: Request, inputs: Inputs) -> Solution:
    job, numbers = make_job(request, inputs.problem)
    return map_batch(job, numbers, inputs, len(inputs.problem.batch_shape))


def compile_for(problem: Problem, method: Method) -> None:
    """Compile what `solve(problem, method)` will run."""
    job, numbers = make_job(Request(method), problem)
    compile_ahead(job, numbers, Inputs(problem, None, None), len(problem.batch_shape))
