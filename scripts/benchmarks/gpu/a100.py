"""Compile the cases of `scripts/gpu` for an A100, with no GPU present. Nothing runs there.

It counts each case's kernels and working memory, and its *waits*: the branches and loops of unknown
length, at which the card waits for the host.
"""

import os
import re
import sys
import time
from collections.abc import Callable

os.environ |= {"JAX_PLATFORMS": "cpu", "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1"}

import jax
from jax.experimental import topologies

import jaxspec as js
from benchmarks.goals import dense_network
from benchmarks.gpu.cases import CASES, Case
from benchmarks.gpu.speed import RACES
from jaxspec import machine
from jaxspec.batching import layout

CHANNELS = 65_536
# The published limits of the 40 GB card, as XLA's GpuTargetConfigProto.
A100 = """
platform_name: "CUDA"
device_description_str: "A100"
dnn_version_info { major: 9 minor: 8 }
gpu_device_info {
  cuda_compute_capability { major: 8 minor: 0 }
  core_count: 108  fpus_per_core: 64  clock_rate_ghz: 1.41
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936  l2_cache_size: 41943040
  device_memory_size: 42949672960  memory_bandwidth: 1555000000000
}
"""


def _compile(name: str, solve: Callable[..., object], one: js.Problem, count: int) -> None:
    card = topologies.get_topology_desc(platform="cuda", target_config=A100, topology="1x1x1")
    place = getattr(jax.sharding, "make_single_device_sharding", None)  # newer JAX only
    there = (place or jax.sharding.SingleDeviceSharding)(card.devices[0])
    problem = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((count, *x.shape[1:]), x.dtype, sharding=there), one
    )
    began = time.perf_counter()
    compiled = jax.jit(solve).lower(problem).compile()
    seconds, text = time.perf_counter() - began, compiled.as_text()
    kernels = text.count(" fusion(")
    waits = len(re.findall(r" conditional\(| while\((?!.*known_trip_count)", text))
    megabytes = compiled.memory_analysis().temp_size_in_bytes / 1e6
    print(
        f"{name:48}{count:9,}{seconds:7.1f} s{kernels:9}{waits:7}{megabytes:9,.0f} MB", flush=True
    )


def main(words: list[str]) -> None:
    """Only the cases whose names hold one of the `words`, if there are any."""
    jax.config.update("jax_enable_x64", True)
    machine.is_cpu = lambda device: False  # JAX's own back end is the CPU here.
    layout.usable_memory = lambda: 0.75 * 40 * 2**30  # JAX's share of the card
    rows = [(x.name, x.solve, x.draw, x.batch) for x in RACES]
    rows += [(str(x), x.solve, x.problem, CHANNELS) for part in CASES.values() for x in part]
    for case in (Case("priced", users=10, tones=8), Case("priced", "max-min", users=2, tones=256)):
        gradient = jax.grad(lambda problem, case=case: case.solve(problem).rates[:, 0].sum())
        rows.append((f"gradient of {case}", gradient, case.problem, 4096))
    rows.append(("check, 10 x 5", lambda x: js.check(x, x.noise), dense_network, 4096))
    rows = [row for row in rows if not words or any(word in row[0] for word in words)]
    if not rows:
        sys.exit(f"error: no case has {words[0]!r} in its name; try a method or a goal")
    print(f"JAX {jax.__version__}, in float64 and under jit, compiled for an A100.")
    print("A wait is a branch or a loop of unknown length: the card waits for the host at each.")
    print(f"{'case':48} channels  compile  kernels  waits   workspace")
    for name, solve, draw, count in rows:
        _compile(name, solve, draw(1), count)


if __name__ == "__main__":
    main(sys.argv[1:])
