"""The stages for constraints, and for goals other than the sum-rate.

| Module | Gives |
|---|---|
| `search` | the global search: what it anneals is in `annealed`, and for how long in `cooling` |
| `assignment_search` | the search under FDMA, over the tones' owners |
| `interior_point` | the local solver that ends it |
| `basin_hopping` | that solver with a search of its own, for a large problem |
| `incumbent` | how they all rank allocations |
"""
