"""`check`: the first and second order conditions at an allocation, for any goal and constraints.

They are those of the program in `kkt.constrained`, which the local solver steps on. `check` gets
only powers, so it finds its own multipliers. Read the modules in this order.

| Module | Gives |
|---|---|
| `first_order`, `judgement` | the two halves of the test, on one block of channels |
| `feasibility` | what is broken, and by how much |
| `local_model` | the program to first order at the allocation |
| `stationarity` | the KKT residual of given multipliers |
| `multipliers` | the best multipliers, and a way up if they fail |
| `derivatives` | each tone's Hessian, by `jax.hessian` |
| `curvature` | the Lagrangian's largest curvature on a subspace |
| `cone` | that on the critical cone, face by face |
| `ascent`, `rise` | a feasible step, and the proof that the goal rises along it |
| `prices`, `lagrangian` | the multipliers and the whole Hessian, as users get them |

All of it runs in float64, with a channel in each lane. A *gross* quantity is the sum of the
absolute values of its terms, and so measures how much cancels in it.
"""
