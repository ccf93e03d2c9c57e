import csv
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

FOLDER = Path(__file__).parents[1] / "experiments"
OTHERS = sorted({path.stem for path in FOLDER.glob("[a-z]*.py")} - {"paper"})
METHODS = ("iwfa", "dual-a", "dual-b", "local-a", "local-b")
# Mean sum-rates in nats, from 20,000 trials of an independent implementation.
BY_DISTANCE = {
    0.02: (423.1, 308.7, 308.9, 307.9, 308.6),
    0.04: (309.4, 278.8, 278.9, 277.9, 278.7),
    0.06: (247.2, 261.2, 261.4, 260.4, 261.2),
    0.10: (177.6, 239.2, 239.3, 238.3, 239.1),
    0.20: (108.5, 209.2, 209.4, 208.4, 209.1),
}
BY_BUDGET = {
    -10: (309.4, 214.8, 215.4, 214.4, 215.1),
    10: (309.4, 270.6, 270.6, 269.6, 270.4),
    20: (309.4, 286.5, 298.3, 297.3, 298.0),
    30: (309.4, 312.3, 325.9, 324.9, 325.6),
}


@pytest.fixture
def run(tmp_path, monkeypatch):
    def run(name, *flags):
        monkeypatch.syspath_prepend(FOLDER)
        monkeypatch.setattr(sys, "argv", [name, "--out", str(tmp_path), *flags])
        runpy.run_path(str(FOLDER / f"{name}.py"), run_name="__main__")
        return {
            path.stem: list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))
            for path in tmp_path.glob("*.csv")
        }

    return run


@pytest.mark.optimized
def test_the_papers_experiments_at_full_size(run, tmp_path, capsys):
    tables = run("paper")
    assert len(tables) == len(list(tmp_path.glob("*.pdf"))) == 6
    for figure, x, expected in (
        ("figure3_sum_rate", "distance", BY_DISTANCE),
        ("figure6_budget", "budget_db", BY_BUDGET),
    ):
        rows = [row for row in tables[figure] if float(row[x]) in expected]
        assert len(rows) == 5 * len(expected)
        for row in rows:
            nats = expected[float(row[x])][METHODS.index(row["method"])]
            error = abs(float(row["sum_rate_bits"]) - nats / np.log(2))
            assert error < 1.5 * float(row["ci95_half_width"]) + 0.05 / np.log(2), row
    claims = capsys.readouterr().out.split("claims:\n")[1].splitlines()
    untimed = [claim for claim in claims if "cheaper" not in claim]
    assert len(untimed) == 9 and all(claim.split()[0] == "held" for claim in untimed)


@pytest.mark.parametrize("name", OTHERS)
def test_a_quick_run_saves_a_figure_and_finite_numbers(run, name, tmp_path):
    if "import torch" in (FOLDER / f"{name}.py").read_text(encoding="utf-8"):
        pytest.importorskip("torch")
    rows = run(name, "--quick")[name]
    assert rows and not {"nan", "inf"} & {cell for row in rows for cell in row.values()}
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
