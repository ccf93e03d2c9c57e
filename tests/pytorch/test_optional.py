"""PyTorch is optional, and using it changes nothing in JAX."""

import importlib
import os
import subprocess
import sys

import pytest


def run(code):
    plain = {name: x for name, x in os.environ.items() if name != "JAX_ENABLE_X64"}
    ended = subprocess.run([sys.executable, "-c", code], env=plain, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr
    return ended.stdout


def test_only_jaxspec_torch_needs_pytorch_and_it_names_the_extra():
    said = run("""
import sys
from jaxspec import *
import jaxspec
assert "torch" not in sys.modules
sys.modules["torch"] = None
try:
    jaxspec.torch
except ImportError as error:
    print(error)
""")
    assert 'pip install ".[torch]"' in said


@pytest.mark.slow
@pytest.mark.torch
def test_float64_is_kept_though_the_user_never_turned_it_on():
    pytest.importorskip("torch")
    run("""
import jax, torch
import jaxspec.torch as jt
before = dict(jax.config.values)
gains = torch.tensor([[[[1.0]], [[0.25]]]], dtype=torch.float64)
budget = torch.tensor(5 + 2e-10, dtype=torch.float64, requires_grad=True)
solution = jt.solve(gains, 1.0, budget, "iwfa")
assert abs(solution.power[0, 0].item() - (4 + 1e-10)) < 1e-13
(solution.sum_rate + jt.rates(gains, 1.0, solution.power).sum()).backward()
assert abs(budget.grad.item() - 2 / (5 + 1e-10)) < 1e-14
assert jax.config.values == before and jax.numpy.ones(1).dtype == "float32"
""")


@pytest.mark.parametrize(
    ("chosen", "left"),
    [({}, "false"), ({"PREALLOCATE": "true"}, "true"), ({"MEM_FRACTION": ".4"}, None)],
)
@pytest.mark.torch
def test_jax_leaves_the_cards_memory_to_pytorch_unless_the_user_chose(chosen, left, monkeypatch):
    pytest.importorskip("torch")
    module = importlib.import_module("jaxspec.torch")
    monkeypatch.setattr(os, "environ", {f"XLA_PYTHON_CLIENT_{x}": chosen[x] for x in chosen})
    importlib.reload(module)
    assert os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE") == left


@pytest.mark.torch
def test_importing_it_starts_no_device_so_that_choice_still_counts():
    pytest.importorskip("torch")
    run('import jax, jaxspec.torch; jax.config.update("jax_num_cpu_devices", 3)')
