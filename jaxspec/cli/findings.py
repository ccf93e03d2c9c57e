"""What the paper's theorems say about each channel, for `jaxspec check`."""

from typing import Any, NamedTuple

import numpy as np

import jaxspec as js
from jaxspec import theory
from jaxspec.cli.display import counted, say
from jaxspec.model.constraints import constraints_of


class Finding(NamedTuple):
    """One result of the paper, on each channel."""

    label: str
    claim: str
    applies: np.ndarray
    holds: np.ndarray


def paper_findings(
    problem: js.Problem, power: Any, is_fdma: list[bool], zero_tol: float
) -> list[Finding]:
    if constraints_of(problem):
        return []

    def finding(label: str, claim: str, condition: theory.Condition, given: Any = True) -> Finding:
        applies, holds = (
            np.reshape(x, (len(power), -1)).all(1) & np.asarray(given)
            for x in (np.asarray(condition.applies), np.asarray(condition.holds))
        )
        return Finding(label, claim, applies, holds)

    assignment = theory.tone_sets(problem, power, zero_tol=zero_tol).assignment
    each = counted(max(1, problem.tones // problem.users), "tone")
    return [
        finding(
            "Theorem 3.3" if problem.users == 2 else "Theorem 3.1",
            "every global maximum is FDMA",
            theory.optimum_is_fdma(problem),
        ),
        finding(
            "Theorem 3.2",
            "the sum-rate of two users is quasi-convex on every tone",
            theory.is_quasi_convex(problem),
        ),
        finding(
            "Proposition 4.1",
            "water-filling on this FDMA result's tones gives a local maximum",
            theory.assignment_is_local_maximum(problem, assignment),
            is_fdma,
        ),
        finding(
            "Theorem 4.1",
            f"any assignment of at least {each} to each user fills to a local maximum",
            theory.every_assignment_is_local_maximum(problem),
        ),
    ]


def show_findings(findings: list[Finding]) -> None:
    if not findings:
        return say("The paper's theorems do not cover constraints or self-interference.")
    say("The paper's conditions are sufficient: where one is not met, its claim may still be true.")
    for label, claim, applies, holds in findings:
        outside = int((~applies).sum())
        if outside == len(applies):
            outcome = "does not apply"
        else:
            outcome = f"holds on {int(holds.sum()):,} of {counted(len(holds), 'channel')}"
            outcome += f", and does not apply to {outside:,}" * bool(outside)
        say(f"{label} ({claim}) {outcome}.")
