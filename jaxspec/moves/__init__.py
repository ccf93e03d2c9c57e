"""Steps that several methods share.

| For | Modules |
|---|---|
| Annealing at weights and prices | `annealing`, and its cooling schedule `rounds` |
| Annealing any goal | `metropolis`, and under `orthogonal` `handover`; both read a `channel` |
| Annealing an FDMA assignment | `reassignment` |
| The random numbers of all these | `draws`; for replicas, `replica_draws` |
| Water-filling with interference prices | `pricing`, and its multiplier `budget_price` |
| Max-min and least power on one tone | `balancing`, and its derivative `balance_change` |
| FDMA | `fdma`; for the local searches, `filling_state` and `fenwick_tree` |
| Scheduling on one tone | `switching` |
| Any method | `starts`, `stopping`, and `capping` for a cap on the SINR |
"""
