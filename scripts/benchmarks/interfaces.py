"""Every feature through every interface, from the user's gains to the answer, beside a peer."""

import contextlib
import importlib.util
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

import jaxspec as js
from benchmarks import compiled, compiled_networks

NOISE, SLOTS, TARGET = 0.01, 20, 0.05
INTERFACES = ("direct", "jit", "grad", "torch", "command", "sweep", "peer", "torch peer")
Gains = Float[np.ndarray, "batch N K K"]
Call = Callable[[], Any]

# Channels, tones and links. No other part of the benchmark has these sizes.
ONE_TONE = ((1, 1, 7), (8192, 1, 7), (1, 1, 120), (64, 1, 120))
TONES = ((1, 9, 7), (2048, 9, 7), (1, 96, 14))
SEARCHED = ((1, 9, 7), (64, 9, 7), (1, 96, 14))


class Solver(NamedTuple):
    sizes: tuple[tuple[int, int, int], ...]
    method: str = "auto"
    goal: str = "sum-rate"
    min_rate: float | None = None


SOLVERS = {
    "iwfa": Solver(TONES, "iwfa"),
    "fp": Solver(ONE_TONE, "fp"),
    "auto": Solver(((1, 1, 7), (1024, 1, 7), (1, 1, 120), (1, 96, 14))),
    "fairness": Solver(SEARCHED, goal="proportional-fair"),
    "targets": Solver(SEARCHED, min_rate=TARGET),
}


def draw(channels: int, tones: int, links: int) -> Gains:
    """Rayleigh fading, with each receiver's crosstalk adding up to about its signal."""
    gains = np.random.default_rng(7).exponential(size=(channels, tones, links, links))
    return gains * np.where(np.eye(links, dtype=bool), 1, 1 / links)


def posed(gains: Any, min_rate: float | None = None) -> js.Problem:
    return js.Problem.from_gains(gains, NOISE, 1.0, min_rate=min_rate)


def _in_jax(function: Callable[[Any], Array], gains: Gains, grad: bool = True) -> dict[str, Call]:
    calls = {
        "direct": partial(function, gains),
        "jit": partial(jax.jit(function), jax.device_put(gains)),
    }
    if grad:
        slope = jax.jit(jax.grad(lambda x: function(x).sum()))
        calls["grad"] = partial(slope, jax.device_put(gains))
    return calls


def _in_torch(function: Callable[[Any], Any], gains: Gains) -> Call | None:
    """The forward and the backward pass."""
    if not importlib.util.find_spec("torch"):
        return None
    import torch

    tensor = torch.tensor(gains, requires_grad=True)
    return lambda: torch.autograd.grad(function(tensor).sum(), tensor)


def _command(folder: Path, *words: str) -> Call:
    """A new process. Its first run finds no compiled code on disk."""
    settings = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(folder / "cache")}
    words += ("--axes", "batch,tone,tx,rx", "--noise", str(NOISE), "--budget", "1")
    command = [sys.executable, "-m", "jaxspec", *words]
    return partial(
        subprocess.run, command, env=settings, cwd=folder, check=True, capture_output=True
    )


def _plain_rates(xp: Any, gains: Any, power: Any) -> Any:
    signal = xp.einsum("bnkk->bnk", gains) * power
    return xp.log1p(signal / (NOISE + xp.einsum("bntr,bnt->bnr", gains, power) - signal)).sum(1)


def _torch_fp(gains: Any) -> Any:
    import torch

    matrix = gains[:, 0]
    direct = matrix.diagonal(0, 1, 2)
    power = torch.ones_like(direct)
    for _ in range(100):
        signal = direct * power
        total = NOISE + (power[:, None] @ matrix)[:, 0]
        price = (matrix @ (signal / ((total - signal) * total))[..., None])[..., 0]
        power = (power * (direct / (total - signal) / price) ** 2).clamp(max=1)
    return _plain_rates(torch, gains, power[:, None])


def _numba(name: str, gains: Gains) -> Any:
    direct = np.einsum("bnkk->bnk", gains)
    noise, crosstalk = NOISE / direct, gains / direct[:, :, None]
    if name == "iwfa":
        start = np.full_like(noise, 1 / noise.shape[1])
        return compiled.iwfa(noise, crosstalk, np.ones_like(noise[:, 0]), start)
    arrays = noise[:, 0], crosstalk[:, 0] * (1 - np.eye(gains.shape[-1]))
    return compiled_networks.fp(*arrays) if name == "fp" else compiled_networks.anneal(*arrays, 30)


def _solving(name: str, gains: Gains, folder: Path) -> dict[str, Call | None]:
    _, method, goal, min_rate = SOLVERS[name]

    def objective(gains: Any) -> Array:
        return js.solve(posed(gains, min_rate), method, goal=goal).objective

    def of_tensor(x: Any) -> Any:
        return js.torch.solve(x, NOISE, 1.0, method, goal=goal, min_rate=min_rate).objective

    def sweep() -> Any:
        into = tempfile.mkdtemp(dir=folder)
        return js.sweep(into, method, channels=posed(gains, min_rate), goal=goal)

    flags = ("--min-rate", f"{min_rate}nat") if min_rate else ()
    has_peer = name in ("iwfa", "fp") or (name == "auto" and gains.shape[1] == 1)
    return _in_jax(objective, gains) | {
        "torch": _in_torch(of_tensor, gains),
        "command": _command(folder, "solve", "g.npy", "--method", method, "--goal", goal, *flags),
        "sweep": sweep if len(gains) > 1 else None,
        "peer": partial(_numba, name, gains) if has_peer else None,
        "torch peer": _in_torch(_torch_fp, gains) if name == "fp" else None,
    }


def _rates(gains: Gains, _: Path) -> dict[str, Call | None]:
    power = np.full(gains.shape[:-1], 1 / gains.shape[1])

    def plain(x: Any) -> Any:
        return _plain_rates(sys.modules["torch"], x, x.new_tensor(power))

    return _in_jax(lambda x: js.rates(posed(x), power), gains) | {
        "torch": _in_torch(lambda x: js.torch.rates(x, NOISE, power), gains),
        "peer": partial(_plain_rates, np, gains, power),
        "torch peer": _in_torch(plain, gains),
    }


def _project(gains: Gains, _: Path) -> dict[str, Call | None]:
    return dict(_in_jax(partial(js.project, posed(gains)), gains.diagonal(0, 2, 3).copy()))


def _check(gains: Gains, folder: Path) -> dict[str, Call | None]:
    power = np.asarray(js.solve(posed(gains), "priced").power)
    np.save(folder / "p.npy", power)
    calls = _in_jax(lambda x: js.check(posed(x), power).verdict, gains, grad=False)
    return calls | {"command": _command(folder, "check", "g.npy", "p.npy")}


def _schedule(gains: Gains, folder: Path) -> dict[str, Call | None]:
    return {
        "direct": lambda: js.schedule(posed(gains), SLOTS).mean_rates,
        "command": _command(folder, "schedule", "g.npy", "--slots", str(SLOTS)),
    }


FEATURES = {name: (partial(_solving, name), x.sizes) for name, x in SOLVERS.items()} | {
    "rates": (_rates, (ONE_TONE[0], ONE_TONE[1], ONE_TONE[3], TONES[1])),
    "project": (_project, TONES),
    "check": (_check, TONES),
    "schedule": (_schedule, (ONE_TONE[0], (64, 1, 7), ONE_TONE[2])),
}


@contextlib.contextmanager
def _folder_with(gains: Gains) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "g.npy"), gains)
        yield Path(folder)


def _cell(interface: str, call: Call | None, repeats: int) -> str:
    if call is None:
        return ""
    jax.clear_caches()
    first = js.time_calls({0: call}, 0, pause=0.1)[0].first
    later = js.time_calls({0: call}, 0)[0].first
    if later < 0.2:  # A short call needs more tries to meet a quiet moment.
        later = min(later, js.time_calls({0: call}, min(4 * repeats, int(0.4 / later)))[0].best)
    milliseconds = f"{later * 1e3:,.0f}" if later >= 0.01 else f"{later * 1e3:.2g}"
    return milliseconds if "peer" in interface else f"{milliseconds} ({first:.1f})"


def interfaces(words: list[str], repeats: int) -> None:
    """`words` choose features and interfaces. With none of a kind, all of that kind run."""
    print("A later call in ms, and in brackets the first in seconds. `grad` is under jit, and")
    print("`torch` is a forward and a backward pass. The size is channels x tones x links.")
    print(f"{'':25}", *(f"{name:>14}" for name in INTERFACES), sep="")
    shown = [name for name in INTERFACES if set(name.split()) & set(words)] or INTERFACES
    for name in [name for name in FEATURES if name in words] or FEATURES:
        calls_for, sizes = FEATURES[name]
        for size in sizes:
            with _folder_with(gains := draw(*size)) as folder:
                calls = calls_for(gains, folder)
                cells = [
                    _cell(x, calls.get(x) if x in shown else None, repeats) for x in INTERFACES
                ]
            label = f"{name:9}{' x '.join(map(str, size)):16}"
            print(label, *(f"{cell:>14}" for cell in cells), sep="", flush=True)
