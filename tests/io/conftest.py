import warnings

import numpy as np
import pytest

import jaxspec as js


@pytest.fixture
def table(tmp_path):
    """Write a text, in which "/" between spaces ends a line."""

    def table(text):
        (path := tmp_path / "table.csv").write_text(text.replace(" / ", "\n") + "\n")
        return path

    return table


@pytest.fixture
def load():
    """`js.load` with a noise and a budget of 1, where a warning is an error."""

    def load(path, **options):
        with warnings.catch_warnings(action="error"):
            return js.load(path, **{"noise": 1, "budget": 1} | options)

    return load


@pytest.fixture
def refused(load):
    def refused(path, message, **options):
        with pytest.raises(ValueError, match=message):
            load(path, **options)

    return refused


@pytest.fixture
def gains(load):
    """The gains in a file, recovered from its problem."""

    def gains(path, **options):
        problem = load(path, **options)
        return np.asarray(problem.crosstalk) / np.asarray(problem.noise)[..., None, :]

    return gains
