"""The first answer: what a new process waits for, with no compiled code on disk."""

import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import jaxspec as js

# Only public names, so that another checkout can run it.
SESSION = """
import json, time, jax, jaxspec as js

jax.config.update("jax_enable_x64", True)
many, fewer = (js.scenarios.wireless(jax.random.key(0), trials) for trials in (48, 37))
seconds = {}

def timed(name, call):
    began = time.perf_counter()
    result = jax.block_until_ready(call())
    seconds[name] = time.perf_counter() - began
    return result

power = timed("auto, 48 channels", lambda: js.solve(many)).power
others = ("iwfa", "local-b", "dual-b", "hybrid", "priced")
timed("five more methods", lambda: [js.solve(many, method) for method in others])
timed("check, 48 channels", lambda: js.check(many, power))
timed("auto, 37 channels", lambda: js.solve(fewer))
timed("auto, effort 2", lambda: js.solve(many, js.Auto(effort=2)))
print(json.dumps(seconds))
"""


def _readme_example() -> str:
    readme = (Path(__file__).parents[2] / "README.md").read_text(encoding="utf-8")
    return readme.split("```python")[1].split("```")[0]


def measure(checkout: Path) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as empty:
        settings = {n: x for n, x in os.environ.items() if n != "JAX_COMPILATION_CACHE_DIR"}
        settings |= {"PYTHONPATH": str(checkout.resolve()), "XDG_CACHE_HOME": empty}

        def python(*arguments: str) -> str:
            command = [sys.executable, *arguments]
            done = subprocess.run(command, env=settings, cwd=empty, capture_output=True, text=True)
            if done.returncode:
                raise SystemExit(done.stderr)
            return done.stdout

        seconds = json.loads(python("-c", SESSION))
        programs = {
            "the README's example": partial(python, "-c", _readme_example()),
            "jaxspec compare": partial(python, "-m", "jaxspec", "compare"),
        }
        timings = js.time_calls(programs, 0)
    return seconds | {name: timing.first for name, timing in timings.items()}


def first_calls(beside: Path | None) -> None:
    print("Seconds for each call in turn, in a new process with no cache; then whole programs.")
    ours = measure(Path(js.__file__).parents[1])
    theirs = measure(beside) if beside else {}
    for name, seconds in ours.items():
        other = f"{theirs[name]:8.2f} in {beside}: {seconds / theirs[name]:.2f}" if theirs else ""
        print(f"  {name:22}{seconds:7.2f}{other}")
