"""The users that a caller names, for a region or a plot."""

from typing import Any

import numpy as np


def user_indices(users: Any, count: int) -> list[int]:
    chosen = np.atleast_1d(users)
    is_list = chosen.ndim == 1 and chosen.size and chosen.dtype.kind in "iu"
    if not is_list or chosen.min() < 0 or chosen.max() >= count or len({*chosen}) < len(chosen):
        raise ValueError(f"users is {users!r}; list different users, from 0 to {count - 1}")
    return chosen.tolist()


def user_pair(users: Any, count: int) -> list[int]:
    if count < 2:
        raise ValueError(f"users is {users!r}, but there is only one user; leave it out")
    if len(pair := user_indices(users, count)) != 2:
        raise ValueError(f"users is {users!r}; name two, such as (0, 1)")
    return pair
