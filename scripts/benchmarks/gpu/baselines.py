"""Batched FP and IWFA in PyTorch, as the field writes them. They take jaxspec's default steps."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

import jaxspec as js

Power = Float[Tensor, "batch N K"]
FP_STEPS_A_CALL, IWFA_STEPS_A_TEST = 10, 4


def _times(matrix: Float[Tensor, "batch K K"], x: Float[Tensor, "batch K"]) -> Tensor:
    """The compiler fuses a sum of products with its neighbours, which it cannot do for `bmm`."""
    if torch.compiler.is_compiling():
        return (matrix * x[:, None]).sum(-1)
    return torch.bmm(matrix, x[:, :, None])[:, :, 0]


def _fp_steps(
    noise: Float[Tensor, "batch 1 K"],
    others: Float[Tensor, "batch 1 K K"],
    budget: Float[Tensor, "batch K"],
    power: Power,
) -> Power:
    noise, others, power = noise[:, 0], others[:, 0], power[:, 0]
    for _ in range(FP_STEPS_A_CALL):
        floor = noise + _times(others.mT, power)
        loss = power / ((floor + power) * floor)
        power = torch.minimum(power / (floor * (loss + _times(others, loss))) ** 2, budget)
    return power[:, None]


def _iwfa_step(
    noise: Float[Tensor, "batch N K"],
    heard: Float[Tensor, "K batch N K"],
    budget: Float[Tensor, "batch K"],
    power: Power,
) -> tuple[Power, Float[Tensor, ""]]:
    """Each user in turn water-fills, by sorting its tones. Also the largest change in a channel."""
    new, wet = power.clone(), torch.arange(1, noise.shape[1] + 1, device=noise.device)
    for user in range(len(heard)):
        floor = noise[:, :, user] + (heard[user] * new).sum(-1)
        levels = (budget[:, user, None] + floor.sort(1).values.cumsum(1)) / wet
        new[:, :, user] = (levels.amin(1, keepdim=True) - floor).clamp(min=0)
    return new, ((new - power) / budget[:, None]).square().sum((1, 2)).amax().sqrt()


def solver(method: str, problem: js.Problem, mode: str, rehearse: bool) -> Callable[[], Power]:
    """A call that solves `problem`, whose arrays are on the card already, and waits for the end."""
    device = "cpu" if rehearse else "cuda"
    noise, others, budget = (
        torch.tensor(np.asarray(x), device=device)
        for x in (problem.noise, problem.crosstalk, problem.budget)
    )
    others.diagonal(dim1=-2, dim2=-1).zero_()
    step = _fp_steps if method == "fp" else _iwfa_step
    fixed = noise, others if method == "fp" else others.movedim(-1, 0).contiguous(), budget
    if mode != "eager":
        for x in fixed:
            torch._dynamo.mark_static_address(x)  # Or a graph would copy it at every call.
        # A rehearsal captures the same graph, but needs no C++ compiler.
        how = {"mode": "reduce-overhead" if mode == "graphed" else "default"}
        how = {"backend": "aot_eager"} if rehearse else how
        step = torch.compile(step, fullgraph=True, dynamic=False, **how)
    step = partial(step, *fixed)

    calls = js.FP.max_steps // FP_STEPS_A_CALL if method == "fp" else js.IWFA.max_steps

    def solve() -> Power:
        power = (budget[:, None] / problem.tones).expand_as(noise).contiguous()
        for count in range(1, calls + 1):
            torch.compiler.cudagraph_mark_step_begin()
            power, change = (step(power), None) if method == "fp" else step(power)
            if mode == "graphed":  # The next replay writes over its results.
                power = power.clone()
            if change is not None and count % IWFA_STEPS_A_TEST == 0 and change <= js.IWFA.tol:
                break
        if not rehearse:
            torch.cuda.synchronize()
        return power

    return solve
