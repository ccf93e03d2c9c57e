"""`scripts/gpu`, with no GPU: it rehearses every case, and says so when one fails."""

import dataclasses
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import jaxspec as js

SCRIPTS = Path(__file__).parents[2] / "scripts"


@pytest.fixture(autouse=True)
def importable(monkeypatch):
    monkeypatch.syspath_prepend(SCRIPTS)


def gpu(*arguments):
    chosen = os.environ | {"PYTHON": sys.executable, "JAX_PLATFORMS": "cpu"}
    command = ["bash", SCRIPTS / "gpu", *arguments]
    return subprocess.run(command, env=chosen, capture_output=True, text=True)


def rehearse(*arguments):
    """The lines of the answers that are right, and of the times."""
    ended = gpu("--rehearse", *arguments)
    assert ended.returncode == 0, ended.stdout + ended.stderr
    assert ended.stdout.endswith(" right, 0 skipped, 0 failed\n")
    lines = [line.partition(" ") for line in ended.stdout.splitlines()]
    return ([rest.lstrip() for first, _, rest in lines if first == x] for x in ("right", "time"))


def test_with_no_gpu_it_says_so_and_fails():
    ended = gpu()
    assert ended.returncode == 1 and "finds no GPU" in ended.stderr and not ended.stdout


@pytest.mark.slow
def test_the_rehearsal_takes_every_method_through_an_accelerators_layout():
    right, timed = rehearse("--precision=float64")
    methods = {*js.METHODS, *js.ONE_TONE_METHODS, "whole-bits"}
    assert methods <= {line.partition(",")[0] for line in right}
    assert len([line for line in timed if "PyTorch" not in line]) == 5


@pytest.mark.slow
@pytest.mark.torch
def test_the_rehearsal_in_float32_beside_pytorch():
    pytest.importorskip("torch")
    right, timed = rehearse("--precision=float32", "torch", "speed-fp", "speed-iwfa")
    assert sum("tensors" in line for line in right) == 2
    assert len(timed) == 8 and sum("PyTorch" in line for line in timed) == 6


@pytest.mark.parametrize(
    ("fault", "found"),
    [
        (lambda x: {"rates": x.rates * (1 + 1e-4)}, "rates"),
        (lambda x: {"objective": x.objective + 1e-3}, "objective"),
        (lambda x: {"power": x.power * 1.001}, "limits"),
        (lambda x: {"power": x.power * np.nan}, "limits"),
        (lambda x: {"objective": x.objective * np.resize([1, 1, 0.9], 32)}, "loss"),
        (lambda x: {"status": x.status + 1}, "status"),
    ],
)
def test_a_wrong_answer_is_called_wrong(fault, found, capsys):
    from benchmarks.gpu import answers, cases

    problem = cases.Case().problem(32)
    right = answers.on_host(js.solve(problem, "iwfa"))
    for solution in (right, dataclasses.replace(right, **fault(right))):
        errors = answers.by_numpy(answers.on_host(problem), solution, "sum-rate")
        errors |= answers.by_cpu(solution, right)
        assert answers.judge("iwfa", {found: errors[found]}, "float32") == (solution is right)
    assert "WRONG" in capsys.readouterr().out


def test_a_target_is_held_against_the_best_compiled_rival(capsys):
    from benchmarks.gpu import speed, workers

    fp, iwfa = "fp, 50 links, batch 65,536", "iwfa, paper, batch 65,536"
    figures = {fp: 2, f"{fp}, PyTorch eager": 9, f"{fp}, PyTorch graphed": 3}
    figures |= {iwfa: 1, f"{iwfa}, PyTorch eager": 9, "auto, paper, batch 65,536": 19}
    speed.say_targets(["speed"], workers.Options(False, (), True, 1), figures)
    words = [line.split()[0] for line in capsys.readouterr().out.splitlines()]
    assert words == ["unknown", "met", "unknown", "MISSED", "unknown"]


@pytest.mark.slow
def test_a_task_that_fails_crashes_or_hangs_does_not_stop_the_others(tmp_path, capfd):
    from benchmarks.gpu.workers import Options, Task, run_all

    def task(name, code, is_timed=False):
        """Another process cannot import this file. The stage becomes `eval`'s unused locals."""
        return Task(name, partial(eval, f"(lambda: {code})()", {}), is_timed)

    tasks = [
        task("too large", "bytes(2**62)", is_timed=True),
        task("raises", "1 / 0"),
        task("crashes", "__import__('os')._exit(3)"),
        task("fine", "2.5"),
    ]
    options = Options(rehearse=True, precisions=(), has_torch=False, workers=2)
    figures, failed = run_all(tasks, options, 600, tmp_path)
    assert figures == {"fine": 2.5} and sorted(failed) == ["crashes", "raises"]
    hang = "__import__('time').sleep(600)"
    late = [task("hangs", hang), task("slow", hang, is_timed=True), task("unbegun", "True")]
    assert sorted(run_all(late, options, 1, tmp_path).failed) == ["hangs", "unbegun"]
    said = capfd.readouterr().out
    assert "ZeroDivisionError" in said and "code 3" in said and said.count("out of time") == 3
