"""Tests run in float64 on two CPU devices, as the command line does."""

import gc
import os
import signal
import tempfile
import threading
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import settings

import jaxspec as js
from jaxspec import machine
from jaxspec.batching import layout

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)

# These go through the whole product, or depend most on other libraries' versions.
SMOKE = {"compatibility", "io", "plot"} | {
    f"test_{name}"
    for name in ("commands", "settings", "every_method", "driver", "own_method", "runtime")
}

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_configure(config):
    # A shell starts a background job with Ctrl-C ignored, and some tests press it.
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, signal.default_int_handler)
    # Compiling is most of the time. The workers share one cache, by default a new one.
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        cache = tempfile.TemporaryDirectory()
        config.add_cleanup(cache.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = cache.name
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    js.configure()  # It hides the false alarm that jaxlib 0.10 logs for each program that it loads.
    # Tracing is the rest. It makes millions of objects, and gives each operation a traceback.
    gc.set_threshold(100_000, 50, 100)
    jax.config.update("jax_traceback_in_locations_limit", 0)


@pytest.hookimpl(tryfirst=True)  # before `-m` selects
def pytest_collection_modifyitems(items):
    for item in items:
        if {item.path.parent.name, item.path.stem} & SMOKE and not item.get_closest_marker("slow"):
            item.add_marker(pytest.mark.smoke)


@pytest.fixture(scope="module", autouse=True)
def room_for_compiled_code():
    """Drop compiled programs between files, so that jaxspec need not in a test that counts them."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 25_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def compiled():
    """The names of the programs that JAX lowers, whether or not its cache on disk has them."""
    names = []

    def listen(event, seconds, fun_name="", **_):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def card(monkeypatch):
    """The second CPU device plays an accelerator, with narrow blocks. It is not the default."""
    monkeypatch.setattr(machine, "is_cpu", lambda device: device.id == 0)
    monkeypatch.setattr(layout, "FREE_LANES", 8)
    return jax.devices()[1]


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the reference data in ../shared/data is absent")
    return folder


@pytest.fixture(scope="session")
def best_known(shared_data):
    with np.load(shared_data / "wireless-best-known.npz") as data:
        return dict(data)
