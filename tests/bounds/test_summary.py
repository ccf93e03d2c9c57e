"""Python, the command and `compare` take their means over the same channels."""

import re

import numpy as np
import pytest

import jaxspec as js
from jaxspec.cli.report import bound_in_words
from jaxspec.studies.figures import BITS

# One link at full power gets 1, 2 and 4 bits, which is the optimum.
POWER = np.array([[1.0], [3.0], [15.0]])


def link(bits):
    return js.Problem([[1.0]], [[[1.0]]], POWER, min_rate=bits * np.log(2))


def figure(pattern, text):
    return float(re.search(pattern, text)[1])


def test_channels_that_missed_their_targets_are_left_out_and_counted():
    certificate = js.certify(link(1.5), POWER, rel_gap=1e-6)
    python, command = repr(certificate), bound_in_words(certificate, BITS, False)
    for text in (python, command):
        assert "2 of 3 channels where the targets are met" in text and "inf" not in text
    assert figure(r"objective .* = (\S+) bits", python) == 3
    assert figure(r"upper_bound .* = (\S+) bits", python) == 3
    assert figure(r"mean (\S+) bits", command) == 3
    table = js.compare(link(1.5), [], powers={"full": POWER, "off": 0 * POWER})
    assert (table["full"].where_met, table["full"].bits) == pytest.approx((3, 3))
    header, full, off = str(table).splitlines()
    end = header.index("Sum-rate (bits)") + len("Sum-rate (bits)")
    assert full[:end].endswith(" 3.000") and off[:end].endswith(" -")


def test_if_all_missed_them_there_is_a_bound_and_no_gap():
    certificate = js.certify(link(0.5), 0 * POWER, rel_gap=1e-6)
    python, command = repr(certificate), bound_in_words(certificate, BITS, False)
    assert "gap" not in python + command
    assert figure(r"upper_bound .* = (\S+) bits", python) == 2.333
    assert figure(r"mean (\S+) bits", command) == 2.333


def test_if_none_did_nothing_is_said_of_it():
    assert "where" not in repr(js.certify(link(0.5), POWER))
    assert "Where" not in str(js.compare(link(0.5), [], powers=POWER))
