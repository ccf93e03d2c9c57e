"""Each refusal's advice, followed."""

import re

import jax
import numpy as np
import pytest

from jaxspec import scenarios as s

KEY = jax.random.key(0)
TX, RX = np.array([[0.0, 0.0], [9.0, 0.0]]), np.array([[0.0, 4.0], [9.0, 3.0]])
USUAL = {
    s.wireless: {"key": KEY, "trials": 8, "users": 2, "tones": 3},
    s.gaussian: {"key": KEY, "trials": 8, "links": 3},
    s.d2d: {"key": KEY, "trials": 8, "links": 3},
    s.cellular: {"key": KEY, "trials": 8, "cells": 2, "users_per_cell": 1},
    s.wireless_gains: {"transmitters": TX, "receivers": RX},
    s.cable_gain: {"frequency": 1e6, "length": 1.0},
    s.nats_per_symbol: {"mbit_per_second": 1.0},
    s.dsl: {},
}


@pytest.mark.parametrize(
    ("function", "wrong", "advice", "right"),
    [
        (s.wireless, {"trials": 0}, "1 or more", {"trials": 8}),
        (s.wireless, {"first_trial": 2**32 - 7}, "at most 4294967296", {"first_trial": 2**32 - 8}),
        (s.wireless, {"first_trial": None}, "a whole number", {"first_trial": 0}),
        (s.wireless, {"first_trial": "3"}, "a whole number", {"first_trial": 3}),
        (s.wireless, {"first_trial": np.arange(2)}, "a whole number", {"first_trial": 1}),
        (s.wireless, {"users": 10**6}, "fewer users or tones", {"users": 2}),
        (s.wireless, {"distance": [0.1, 0.2]}, "one number", {"distance": 0.1}),
        (s.wireless, {"distance": 0}, "positive, finite length", {"distance": 0.1}),
        (s.wireless, {"budget_db": (1, 2, 3)}, "(low, high)", {"budget_db": (1, 3)}),
        (s.wireless, {"budget_db": (16, 10)}, "lower end first", {"budget_db": (10, 16)}),
        (s.gaussian, {"noise": -10}, "linear power (not dB)", {"noise": 0.1}),
        (s.d2d, {"gap_db": 101}, "-100 to 100", {"gap_db": 100}),
        (s.d2d, {"reach": 0.05}, "in metres", {"reach": 50}),
        (s.d2d, {"side": 50, "reach": 40}, "a longer side", {"side": 500}),
        (s.d2d, {"side": 50, "reach": 40}, "a shorter reach", {"reach": 4}),
        (s.d2d, {"side": 1.45, "reach": (0.5, 1.02)}, "no place", {"side": 50}),
        (s.cellular, {"fading": "no"}, "False for none", {"fading": True}),
        (s.cellular, {"budget_dbm": 300}, "-200 to 200", {"budget_dbm": 200}),
        (s.cellular, {"shadowing_db": -1}, "0 to 100", {"shadowing_db": 0}),
        (s.cellular, {"max_sinr_db": 1000}, "inf for no cap", {"max_sinr_db": np.inf}),
        (s.cellular, {"radius": 40}, "smaller min_distance", {"min_distance": 34}),
        (s.cellular, {"radius": 0.4}, "both in metres", {"radius": 400}),
        (s.wireless_gains, {"transmitters": TX[0]}, "user, coordinate]", {"transmitters": TX}),
        (s.wireless_gains, {"receivers": TX}, "the same place", {"receivers": RX}),
        (s.wireless_gains, {"fading": np.ones(3)}, "or one number", {"fading": 1}),
        (s.cable_gain, {"gauge": 22}, "24 or 26", {"gauge": 24}),
        (s.cable_gain, {"frequency": 0}, "positive number of hertz", {"frequency": 1}),
        (s.cable_gain, {"length": 3000}, "kilometres, from 0 to 30", {"length": 30}),
        (s.nats_per_symbol, {"symbol_rate": 0}, "positive number", {"symbol_rate": 1}),
        (s.dsl, {"end": (5, 6, 7)}, "one of each for every line", {"start": (0, 0, 4)}),
        (s.dsl, {"start": (5, 7), "end": (0, 4)}, "end beyond its start", {"end": (6, 8)}),
        (s.dsl, {"service": "vdsl"}, "vdsl-up", {"service": "vdsl-up"}),
        (s.dsl, {"max_bits": 0}, "such as 15", {"max_bits": 15}),
    ],
)
@pytest.mark.filterwarnings("error")
def test_the_advice_leads_to_channels(function, wrong, advice, right):
    with pytest.raises(ValueError, match=re.escape(advice)):
        function(**USUAL[function] | wrong)
    built = function(**USUAL[function] | wrong | right)
    assert not any(np.isnan(x).any() for x in jax.tree.leaves(built))


def test_as_many_channels_as_advised_fit(monkeypatch):
    # Three copies of 3 × 3 gains of 8 bytes, for 8 channels.
    monkeypatch.setattr("jaxspec.machine.usable_memory", lambda: 3 * 9 * 8 * 8)
    with pytest.raises(ValueError, match="at most 8 at a time"):
        s.gaussian(KEY, 9, 3)
    assert s.gaussian(KEY, 8, 3).batch_shape == (8,)
