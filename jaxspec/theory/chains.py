"""The cycle or path of shared tones that every non-FDMA allocation has: Proposition 3.3."""

from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool, Int

from jaxspec.model import validation as v
from jaxspec.model.problem import PowerLike, Problem
from jaxspec.theory.condition import unconstrained
from jaxspec.theory.structure import tone_sets


class Chain(NamedTuple):
    """Distinct users in a row, in which `users[i]` shares `tones[i]` with the next.

    In a cycle, case (i), the last user shares the last tone with the first. In a path, case (ii),
    there is one tone fewer, and the two end users share no other tone with anyone. Both rows are
    padded with -1 to the length K. An FDMA allocation has neither kind.
    """

    users: Int[ArrayLike, "*batch K"]
    tones: Int[ArrayLike, "*batch K"]
    is_cycle: Bool[ArrayLike, "*batch"]
    is_path: Bool[ArrayLike, "*batch"]


@unconstrained
def sharing_chain(problem: Problem, power: PowerLike, *, zero_tol: float = 0.0) -> Chain:
    """Find a cycle or path of shared tones by the walk of Appendix B: Proposition 3.3.

    It takes a batch, but runs on the host and so not under `jit`. `zero_tol` is as in
    `tone_sets`.
    """
    sets = tone_sets(problem, power, zero_tol=zero_tol)
    if v.is_traced(sets):
        raise TypeError(
            "sharing_chain runs on the host; call it outside jit and pass its result in"
        )
    sharing = np.asarray(sets.used) & np.asarray(sets.shared)[..., None]
    batch = sharing.shape[:-2]
    users, tones = np.full((2, *batch, problem.users), -1, np.int32)
    for channel in np.ndindex(batch):
        for row, found in zip((users, tones), _find_chain(sharing[channel]), strict=True):
            row[channel][: len(found)] = found
    user_count, tone_count = (users >= 0).sum(-1), (tones >= 0).sum(-1)
    return Chain(
        users, tones, (tone_count == user_count) & (user_count > 0), tone_count < user_count
    )


def _find_chain(sharing: Bool[np.ndarray, "N K"]) -> tuple[list[int], list[int]]:
    if not sharing.any():
        return [], []
    users, tones = _walk(sharing, [int(np.argwhere(sharing)[0, 1])], [])
    if len(tones) == len(users):
        return users, tones
    return _walk(sharing, users[::-1], tones[::-1])  # One end is found; go on from the other.


def _walk(
    sharing: Bool[np.ndarray, "N K"], users: list[int], tones: list[int]
) -> tuple[list[int], list[int]]:
    """Extend a chain until it meets itself, or its last user has no other shared tone."""
    while True:
        onward = [int(n) for n in np.flatnonzero(sharing[:, users[-1]])[:2] if [n] != tones[-1:]]
        if not onward:
            return users, tones
        tone = onward[0]
        if tone in tones:
            after = tones.index(tone) + 1
            return users[after:], [*tones[after:], tone]
        user = next(int(k) for k in np.flatnonzero(sharing[tone]) if k != users[-1])
        if user in users:
            first = users.index(user)
            return users[first:], [*tones[first:], tone]
        users, tones = [*users, user], [*tones, tone]
