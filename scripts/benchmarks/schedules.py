"""What a slot of a schedule costs beside `auto` from scratch, and what its short search loses."""

import dataclasses
from functools import partial
from types import ModuleType

import jax
import numpy as np

import jaxspec as js

SLOTS = 200


@dataclasses.dataclass(frozen=True)
class FromScratch(js.Method):
    """The answer of `auto` as `solve` runs it. `schedule` shortens the search of `Auto` itself."""

    max_steps = 0

    def prerequisites(self) -> tuple[js.Method, ...]:
        return (js.Auto(),)

    def start(self, block: js.Block, given: js.Start) -> jax.Array:
        return given.earlier[0].power


def _geometric_mean(found: js.Schedule) -> float:
    return float(np.exp(np.log(found.mean_rates).mean(-1)).mean())


def schedules(_: ModuleType, channels: int, repeats: int) -> None:
    print(f"Proportional fairness on 50 D2D links, over {SLOTS} slots. Times are for one layout.")
    print("layouts  slot (ms)  auto (ms)  ratio (target 0.33)  share of auto in every slot")
    for layouts in (1, 64 if repeats >= 3 else 8):
        problem = js.scenarios.d2d(jax.random.key(0), layouts)
        found, full = (js.schedule(problem, SLOTS, method=x) for x in ("auto", FromScratch()))
        weighted = dataclasses.replace(problem, weights=1 / found.mean_rates)
        calls = {
            "schedule": partial(js.schedule, problem, SLOTS),
            "auto": partial(js.solve, weighted),
        }
        run, auto = (x.best / layouts * 1e3 for x in js.time_calls(calls, repeats).values())
        share = _geometric_mean(found) / _geometric_mean(full)
        print(f"{layouts:7}{run / SLOTS:11.2f}{auto:11.2f}{run / SLOTS / auto:7.2f}{share:22.2%}")
