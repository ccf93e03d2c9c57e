"""`certify` at sizes where no search can finish."""

import _thread

import numpy as np
import pytest
from cases import unit_diagonal

import jaxspec as js
from jaxspec.bounds import branching


def rooms(links, tones):
    """Shuffled rooms of four, each with one talker a tone at its best; and that sum-rate."""
    room = np.random.default_rng(0).permutation(links) // 4
    crosstalk = unit_diagonal(
        np.broadcast_to(np.where(room[:, None] == room, 2.0, 0), (tones, links, links))
    )
    problem = js.Problem(np.full((tones, links), 0.01), crosstalk, 1)
    return problem, tones * links // 4 * np.log(101)


@pytest.mark.parametrize(("links", "tones"), [(52, 1), (1000, 1), (200, 3)])
@pytest.mark.parametrize("max_work", [1, 3e4])
def test_the_work_stays_within_its_limit_and_the_bound_true(links, tones, max_work, monkeypatch):
    tighten, bounded = branching.tighten, []

    def counted(tones, boxes):
        bounded.append(boxes.low.size)
        return tighten(tones, boxes)

    monkeypatch.setattr(branching, "tighten", counted)
    problem, optimum = rooms(links, tones)
    certificate = js.certify(problem, np.zeros((tones, links)), max_work=max_work)
    assert optimum <= certificate.upper_bound < np.inf
    assert certificate.outcome != js.Certificate.Outcome.REACHED
    # Each tone gets one box whatever the limit, and the last split makes two.
    assert 0 < sum(bounded) <= max_work + 3 * links * tones


def test_groups_bound_a_large_network_tightly_where_it_falls_into_them():
    problem, optimum = rooms(200, 1)
    bound = js.certify(problem, np.zeros((1, 200)), max_work=2e5).upper_bound
    assert optimum <= bound <= 1.03 * optimum


def test_weak_crosstalk_is_certified_at_1000_links():
    problem = js.Problem(np.ones((1, 1000)), np.full((1, 1000, 1000), 1e-5), 1)
    certificate = js.certify(problem, np.ones((1, 1000)), 1e-6, max_work=2e4)
    assert certificate.outcome == js.Certificate.Outcome.REACHED
    assert certificate.upper_bound == pytest.approx(1000 * np.log1p(1 / (1 + 999e-5)))


def test_ctrl_c_is_not_swallowed(monkeypatch):
    split = branching.split
    monkeypatch.setattr(branching, "split", lambda *x: _thread.interrupt_main() or split(*x))
    with pytest.raises(KeyboardInterrupt):
        js.certify(rooms(52, 1)[0], np.zeros((1, 52)), max_work=1e5)
