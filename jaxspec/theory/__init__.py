"""The results of Hayashi and Luo's paper, as functions of a batch of problems.

docs/paper.md maps each numbered result to its function, and lists the corrections. A condition
does not apply in these cases:

- Propositions 3.2 and 3.4 to 4.1, Theorems 3.1, 3.3 and 4.1, and Assumption B: unequal or zero
  weights, a mask below its user's budget, a zero budget, or infinite noise.
- Theorem 3.2 and Corollary 3.1: other than two users, unequal or zero weights, or infinite noise on
  that tone.
- Proposition 3.6: other than two users, or fewer than two shared tones.
- Section IV: fewer tones than users, or an assignment that leaves out a tone or a user.
- Definition 2.1, Condition 1, and Propositions 3.4 to 3.6: an infeasible allocation.

Water-filling on an assignment, the dual function, Proposition 5.1 and carrier sensing take weights
and masks into account. All but `sharing_chain`, `read_partition` and `decide_equipartition` run
under `jit`, where `tones_each`, the paper's C, must be a Python integer. `zero_tol` is as in
`check`, but 0 by default.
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
