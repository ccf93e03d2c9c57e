"""The KKT system: its residual, the Newton step and the implicit derivative.

With only budgets and masks, and a goal of the rates alone:

| Module | Gives |
|---|---|
| `stationarity` | the budgets' multipliers at a power, and how far it is from a KKT point |
| `newton` | one step towards that point, with its direction from `conjugate` |
| `implicit` | how that point or a water-filling moves with the problem, solved by `bordered` |

`constrained/` does the same for any constraints and any goal. A step there factorises a matrix
for each tone, which is why both exist. `nearest` solves the quadratic program of `project`.

Arrays are in the layout of a `Block`: `[user, tone, lane]`, with a channel in each lane.
"""
