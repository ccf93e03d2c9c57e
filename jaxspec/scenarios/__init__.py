"""Channel models that build a `Problem`."""

from jaxspec.scenarios.dsl_binder import dsl, dsl_frequencies, dsl_gains, mbit_per_second
from jaxspec.scenarios.dsl_cable import cable_gain
from jaxspec.scenarios.wireless_links import wireless, wireless_gains

__all__ = [
    "cable_gain",
    "dsl",
    "dsl_frequencies",
    "dsl_gains",
    "mbit_per_second",
    "wireless",
    "wireless_gains",
]
