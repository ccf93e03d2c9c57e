"""The problems whose answers are checked on a card, and compiled where there is none."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

import jaxspec as js


@dataclasses.dataclass(frozen=True)
class Portfolio(js.Goal):
    """A user's own goal, with the matrix product that a GPU rounds unless it is told not to."""

    def value(
        self, rates: Float[Array, " K"], spent: Float[Array, " K"], weights: Float[Array, " K"]
    ) -> Float[Array, ""]:
        risk = (np.eye(len(rates), dtype=rates.dtype) + 0.25) / 64
        return weights @ rates - rates @ (rates @ risk) - spent.sum() / 4


def _constraints(name: str, users: int) -> dict[str, Any]:
    stations = {"station": np.arange(users) // 2, "station_budget": 2.5}
    return {
        "min_rate": {"min_rate": 0.3 / users},
        "min_power": {"min_power": 2.0**-6},
        "max_sinr": {"max_sinr": 63.0},
        "station": stations,
        "limit": {"limit_gains": np.linspace(0.5, 1, users)[:, None], "limit": 0.75 * users},
        "self_interference": {"self_interference": 0.02},
        "max_tones": {"max_tones": 2},
        "orthogonal": stations | {"orthogonal": True},
    }[name]


class Case(NamedTuple):
    method: str = "auto"
    goal: js.Goal | str = "sum-rate"
    constraints: tuple[str, ...] = ()
    users: int = 3
    tones: int = 4

    def __str__(self) -> str:
        goal = self.goal if isinstance(self.goal, str) else type(self.goal).__name__
        words = [self.method, *[goal] * (goal != "sum-rate"), *self.constraints]
        return f"{', '.join(words)}, {self.users} x {self.tones}"

    def arrays(self, count: int) -> dict[str, Any]:
        """`Problem`'s arguments: weights and masks, any coupling, and an SNR of 0 to 30 dB."""
        rng, shape = np.random.default_rng(0), (count, self.tones, self.users)
        coupling = 10 ** rng.uniform(-3, 0, (*shape, self.users)) * min(1, 7 / self.users)
        drawn = {
            "noise": rng.uniform(0.1, 1, shape) * np.logspace(0, -3, count)[:, None, None],
            "crosstalk": np.where(np.eye(self.users), 1, coupling),
            "budget": rng.uniform(1, 3, (count, self.users)),
            "weights": rng.uniform(0.5, 2, (count, self.users)),
            "mask": rng.uniform(0.4, 3, shape),
        }
        # Both precisions then get the very same channels.
        arrays = {name: x.astype(np.float32).astype(float) for name, x in drawn.items()}
        for name in self.constraints:
            arrays |= _constraints(name, self.users)
        return arrays

    def problem(self, count: int) -> js.Problem:
        return js.Problem(**self.arrays(count))

    def solve(self, problem: js.Problem) -> js.Solution:
        return js.solve(problem, self.method, goal=None if self.goal == "sum-rate" else self.goal)


ONE_TONE = {"users": 7, "tones": 1}
CASES = {
    "goals": [
        Case(goal="proportional-fair"),
        Case(goal="max-min", constraints=("self_interference",)),
        Case(goal="least-power", constraints=("min_rate",)),
        Case("priced", "sinr-product"),
        Case("priced", js.goals.Efficiency(1.0, 2.0)),
        Case("priced", Portfolio()),
        Case(goal="max-min", **ONE_TONE),
        Case(goal="least-power", constraints=("min_rate",), **ONE_TONE),
    ],
    "constraints": [
        Case(constraints=("min_power", "min_rate", "max_sinr", "station", "limit")),
        Case(constraints=("max_tones", "orthogonal")),
        Case(constraints=("orthogonal",)),
        Case("whole-bits", constraints=("max_sinr",)),
        Case("iwfa", constraints=("max_sinr", "self_interference")),
    ],
    "methods": [
        *(Case(name) for name in js.METHODS),
        *(Case(name, **ONE_TONE) for name in ("auto", *js.ONE_TONE_METHODS)),
    ],
    # Beyond 32 users or tones, sums, water-filling and linear systems take other paths.
    "large": [
        Case(goal="max-min", users=40, tones=1),
        Case("priced", users=40, tones=2),
        Case("iwfa", tones=40),
        Case("local-b", tones=140),
    ],
}
