"""Each row of the table of fields reaches `Problem`, the files and the flags."""

import dataclasses
import inspect
import subprocess
import sys

import jax
import numpy as np
import pytest
import typer

import jaxspec as js
from jaxspec.cli.app import app
from jaxspec.model.constraints import CONSTRAINTS, constraints_of
from jaxspec.model.fields import FIELDS, KEYWORDS
from jaxspec.model.problem import is_valid, with_arrays, without_constraints

# Two channels of four tones and three users. A new field needs a value here.
PLAIN = {
    "noise": np.arange(1.0, 25).reshape(2, 4, 3),
    "crosstalk": np.where(np.eye(3), 1, np.arange(72).reshape(2, 4, 3, 3) / 128),
    "budget": np.array([[1.0, 2, 3], [4, 5, 6]]),
}
OPTIONAL = [
    {"weights": np.array([[1.0, 2, 3], [3, 2, 1]])},
    {"mask": np.arange(24).reshape(2, 4, 3) / 4},
    {"min_power": np.arange(24).reshape(2, 4, 3) / 4096},
    {"min_rate": np.log([[2.0, 1, 4], [8, 2, 1]])},
    {"max_sinr": np.arange(2.0, 26).reshape(2, 4, 3)},
    {"station": np.array([1, 0, 1]), "station_budget": np.array([[1.5, 2.5], [3.5, 4.5]])},
    {"self_interference": np.arange(24).reshape(2, 4, 3) / 32},
    {"limit_gains": np.arange(48.0).reshape(2, 4, 3, 2), "limit": np.array([[1, np.inf], [3, 4]])},
    {"max_tones": np.array([[1, 2, np.inf], [0, 4, 1]])},
    {"orthogonal": True},
]
ALL = PLAIN | {name: x for fields in OPTIONAL for name, x in fields.items()}
SOLUTION = js.Solution(
    np.zeros((2, 4, 3)), np.zeros((2, 3)), *np.zeros((2, 2)), *np.zeros((2, 2), int)
)


def test_the_table_and_the_signatures_name_the_same_fields():
    assert set(ALL) == set(FIELDS) == {field.name for field in dataclasses.fields(js.Problem)}
    assert set(inspect.signature(js.Problem).parameters) == set(ALL)
    for function in (js.Problem.from_gains, js.load):
        assert set(ALL) - set(inspect.signature(function).parameters) == {"crosstalk"}
    assert set(KEYWORDS) <= set(inspect.signature(js.load).parameters)


@pytest.mark.parametrize("command", ["solve", "schedule", "compare", "check", "sweep"])
def test_every_field_has_its_flag(command):
    flags = {x.opts[0] for x in typer.main.get_command(app).commands[command].params}
    assert {f"--{name.replace('_', '-')}" for name in ALL} - flags == {"--crosstalk"}


def test_the_table_imports_no_arrays():
    code = "import sys, jaxspec.model.fields; print({'jax', 'numpy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("name", sorted(ALL.keys() - {"orthogonal"}))
def test_a_bad_value_is_refused_by_name_or_else_invalid(name):
    bad = np.array(ALL[name])
    bad.flat[-2] = -1
    with pytest.raises(ValueError, match=rf"^{name}\[.* is -1 \(negative\)"):
        js.Problem(**ALL | {name: bad})
    if name != "station":
        unchecked = with_arrays(js.Problem(**ALL), **{name: jax.numpy.asarray(bad)})
        assert is_valid(unchecked).tolist() == [True, False]


def test_without_constraints_keeps_the_rest():
    problem = js.Problem(**ALL)
    assert constraints_of(problem) == CONSTRAINTS
    kept = dict(vars(without_constraints(problem)))
    assert kept.pop("orthogonal") is False
    kept = {name: x for name, x in kept.items() if x is not None}
    assert kept.keys() == {"noise", "crosstalk", "budget", "weights", "mask"}
    for name, values in kept.items():
        np.testing.assert_array_equal(values, ALL[name])


@pytest.mark.parametrize("fields", [{}, *OPTIONAL], ids=",".join)
def test_one_format_version_is_written_whatever_the_file_holds(tmp_path, fields):
    js.save(tmp_path / "p.npz", js.Problem(**PLAIN, **fields))
    with np.load(tmp_path / "p.npz") as saved:
        assert saved["format_version"] == 5
    js.save(tmp_path / "r.npz", SOLUTION, problem=js.Problem(**PLAIN, **fields))
    with np.load(tmp_path / "r.npz") as saved:
        assert saved["format_version"] == 5


@pytest.mark.parametrize("suffix", ["npz", "mat", "h5"])
def test_every_field_comes_back_from_a_saved_problem(tmp_path, suffix):
    js.save(path := tmp_path / f"p.{suffix}", js.Problem(**ALL))
    loaded = js.load(path)
    for name, values in ALL.items():
        np.testing.assert_array_equal(getattr(loaded, name), values, name, strict=True)
    for constraint in CONSTRAINTS:
        rest = constraints_of(js.load(path, **{constraint: "none"}))
        assert set(CONSTRAINTS) - set(rest) == {constraint}


@pytest.mark.parametrize("suffix", ["npz", "mat", "h5", "csv", "tsv"])
def test_every_constraint_comes_back_from_a_result(tmp_path, suffix):
    js.save(path := tmp_path / f"r.{suffix}", SOLUTION, problem=js.Problem(**ALL))
    values = js.io.load_result(path).values
    np.testing.assert_allclose(values["min_rate_bits"], [[1, 0, 2], [3, 1, 0]])
    for name in ALL.keys() - PLAIN.keys() - {"weights", "mask", "min_rate"}:
        np.testing.assert_array_equal(values[name], ALL[name], name, strict=True)
