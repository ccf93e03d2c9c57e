"""Channel models that build a `Problem`."""

from jaxspec.scenarios.cell_free_uplink import cell_free
from jaxspec.scenarios.cellular_downlink import cellular, cellular_layout
from jaxspec.scenarios.d2d_links import d2d, d2d_gains, d2d_layout
from jaxspec.scenarios.dsl_binder import (
    dsl,
    dsl_frequencies,
    dsl_gains,
    mbit_per_second,
    nats_per_symbol,
)
from jaxspec.scenarios.dsl_cable import cable_gain
from jaxspec.scenarios.gaussian_channel import gaussian
from jaxspec.scenarios.wireless_links import wireless, wireless_gains

__all__ = [
    "cable_gain",
    "cell_free",
    "cellular",
    "cellular_layout",
    "d2d",
    "d2d_gains",
    "d2d_layout",
    "dsl",
    "dsl_frequencies",
    "dsl_gains",
    "gaussian",
    "mbit_per_second",
    "nats_per_symbol",
    "wireless",
    "wireless_gains",
]
