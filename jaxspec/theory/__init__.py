"""The results of Hayashi and Luo's paper, as functions of a batch of problems.

docs/paper.md maps each numbered result to its function, and lists the corrections.
"""

from jaxspec.theory.chains import Chain, sharing_chain
from jaxspec.theory.condition import Condition
from jaxspec.theory.convexity import (
    contour_curvature,
    is_quasi_convex,
    is_quasi_convex_at_any_noise,
)
from jaxspec.theory.derivatives import closed_form_gradient, closed_form_hessian
from jaxspec.theory.directions import Escape, cycle_direction, path_direction, two_tone_direction
from jaxspec.theory.duality import Dual, closes_duality_gap, dual_function
from jaxspec.theory.equipartition import (
    Partition,
    decide_equipartition,
    equipartition_bound,
    equipartition_problem,
    read_partition,
)
from jaxspec.theory.global_fdma import (
    crosstalk_is_strong,
    crosstalk_threshold,
    guaranteed_tones,
    optimum_is_fdma,
    optimum_uses_tones,
)
from jaxspec.theory.local_fdma import (
    Filling,
    assignment_is_local_maximum,
    budget_is_large,
    budget_threshold,
    every_assignment_is_local_maximum,
    fill_assignment,
    fills_every_tone,
)
from jaxspec.theory.sensing import Sensing, carrier_sensing
from jaxspec.theory.structure import ToneSets, is_fdma, spreads_power, tone_sets

__all__ = [
    "Chain",
    "Condition",
    "Dual",
    "Escape",
    "Filling",
    "Partition",
    "Sensing",
    "ToneSets",
    "assignment_is_local_maximum",
    "budget_is_large",
    "budget_threshold",
    "carrier_sensing",
    "closed_form_gradient",
    "closed_form_hessian",
    "closes_duality_gap",
    "contour_curvature",
    "crosstalk_is_strong",
    "crosstalk_threshold",
    "cycle_direction",
    "decide_equipartition",
    "dual_function",
    "equipartition_bound",
    "equipartition_problem",
    "every_assignment_is_local_maximum",
    "fill_assignment",
    "fills_every_tone",
    "guaranteed_tones",
    "is_fdma",
    "is_quasi_convex",
    "is_quasi_convex_at_any_noise",
    "optimum_is_fdma",
    "optimum_uses_tones",
    "path_direction",
    "read_partition",
    "sharing_chain",
    "spreads_power",
    "tone_sets",
    "two_tone_direction",
]
