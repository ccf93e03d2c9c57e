"""Which random scenarios have physical units."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxspec.scenarios import d2d_links
from jaxspec.scenarios.cell_free_uplink import cell_free
from jaxspec.scenarios.cellular_downlink import cellular


class Units(NamedTuple):
    """The unit of power, "W", and a tone's width in hertz, where they are known."""

    power: str | None = None
    bandwidth: float | None = None


def units_of(scenario: Callable[..., Any]) -> Units:
    while isinstance(scenario, functools.partial):
        scenario = scenario.func
    if scenario is d2d_links.d2d:
        return Units("W", d2d_links.BANDWIDTH)
    return Units("W" if scenario is cellular or scenario is cell_free else None)
