"""Under `max_tones` and `orthogonal`, the conditions are those for the given assignment.

A small change cannot take a tone from a link, but it can switch on a *vacant* power: one that no
rule holds at zero. So those count too, or silence would be a maximum. They are first all allowed at
once, which can only add ways up. If the way found switches on too many, only the largest stay.
"""

from collections.abc import Callable

import numpy as np

from jaxspec.checks.host.conditions import HostResult
from jaxspec.kernels.assignment import Assigned, strongest, vacant
from jaxspec.kernels.block import Block, on_assignment


def examine_assignment(
    examine: Callable[[Block], HostResult | None], block: Block, on: Assigned
) -> HostResult | None:
    """What `examine` finds, when a mask stands for the rules. Its steps keep them."""
    given = block.constraints
    if not given.is_exclusive:
        return examine(block)
    found = examine(on_assignment(block, on | vacant(given, on)))
    if found is None or found.steps is None:
        return found
    wanted = np.where(on, np.inf, found.steps.power.max(0).T)
    if ((kept := strongest(given, wanted)) == (wanted > 0)).all():
        return found
    narrower = examine(on_assignment(block, kept))
    # Even if these lead nowhere, other vacant powers might. So it is not proved a maximum.
    return found._replace(steps=narrower and narrower.steps)
