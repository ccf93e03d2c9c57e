"""What a release saved opens whole: it gives all that the release itself read from it."""

import json
from pathlib import Path

import numpy as np
import pytest
from compatibility import samples

RELEASES = sorted(Path(__file__).parent.glob("samples-*"))
HELD = {
    release / name: held
    for release in RELEASES
    for name, held in json.loads((release / "contents.json").read_text()).items()
}


def assert_holds(got, expected, where):
    """`got` may hold more than `expected`, but nothing less or different."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert_holds(got[key], value, f"{where}, {key}")
    elif np.asarray(expected).dtype.kind == "f":
        # SciPy's versions differ in the last digits of a confidence interval.
        np.testing.assert_allclose(got, expected, 1e-9, err_msg=where, strict=True)
    else:
        assert got == expected, where


@pytest.mark.parametrize("path", HELD, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_a_sample_opens_whole(path):
    assert_holds(samples.contents(path), HELD[path], path.name)
