"""The KKT system for any goal under any constraints, and the interior-point method on it.

    maximise  objective(x)    subject to  slack[j](x) >= 0  for every row j.

Read the modules in this order.

| Module | Gives |
|---|---|
| `program` | that objective and those rows, from a problem and a goal |
| `linearisation` | their derivatives at one point |
| `curvature` | the Lagrangian's Hessian, in parts |
| `system` | Newton's equations for the KKT conditions, solved directly |
| `barrier` | the barrier problem, whose solutions lead to a KKT point |
| `line_search` | how far to follow Newton's step |
| `step` | one iteration, and when to stop |
| `derivative` | how the KKT point moves with the problem, from the same `system` |

All of it needs float64. Arrays are in the layout of a `Block`, with a channel in each lane.
"""
