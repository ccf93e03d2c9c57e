import os
import subprocess
import sys
import zlib

import numpy as np

from jaxspec.runtime import tidy_cache

PROGRAM = """
import jax, jaxspec as js
js.scenarios, js.solve
assert not jax.config.jax_enable_x64 and jax.config.jax_compilation_cache_dir is None
js.configure()
print(jax.jit(lambda x: x + 1e-12)(1.0) > 1)
"""


def test_configure_gives_float64_and_a_cache_that_heals(tmp_path):
    environment = {name: x for name, x in os.environ.items() if not name.startswith("JAX_")}
    environment |= {"XDG_CACHE_HOME": str(tmp_path), "JAX_PLATFORMS": "cpu"}
    environment |= {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}

    def run():
        command = [sys.executable, "-c", PROGRAM]
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert (done.stdout, done.stderr) == ("True\n", "")

    run()
    entry = next(tmp_path.glob("jaxspec/*lambda*-cache"))
    entry.write_bytes(entry.read_bytes()[:100])
    run()
    assert entry.stat().st_size > 100


def test_the_cache_loses_damaged_entries_and_then_the_oldest(tmp_path):
    whole = zlib.compress(np.random.default_rng(0).bytes(1000))
    holed = whole[:400] + bytes(100) + whole[500:]
    entries = {
        "old": whole,
        "mid": whole,
        "new": whole,
        "cut": whole[:-1],
        "holed": holed,
        "0": b"",
    }
    for name, data in entries.items():
        (tmp_path / f"{name}-cache").write_bytes(data)
    for seconds, name in enumerate(["old", "mid", "new"]):
        os.utime(tmp_path / f"{name}-cache", (seconds, seconds))
    (tmp_path / "notes").write_text("not an entry")

    def left(most_bytes):
        tidy_cache(tmp_path, most_bytes)
        return {path.name.removesuffix("-cache") for path in tmp_path.iterdir()} - {"checked"}

    assert left(2 * len(whole)) == {"mid", "new", "notes"}
    (tmp_path / "new-cache").write_bytes(holed)  # Damage after a check is found too.
    assert left(10**6) == {"mid", "notes"}
