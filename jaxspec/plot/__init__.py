"""Figures for papers. Each function takes `ax=`, returns the axes, and changes no global style.

Rates come in nats, as `solve` gives them, and are drawn in bits. Labels are drawn as they are
written, and never read as formulas.
"""

from jaxspec.plot.looks import look
from jaxspec.plot.places import layout
from jaxspec.plot.powers import allocation
from jaxspec.plot.rates import rate_distribution
from jaxspec.plot.regions import rate_region
from jaxspec.plot.schedules import schedule
from jaxspec.plot.steps import convergence
from jaxspec.plot.trends import curves, sweep

__all__ = [
    "allocation",
    "convergence",
    "curves",
    "layout",
    "look",
    "rate_distribution",
    "rate_region",
    "schedule",
    "sweep",
]
