"""The stages for constraints, and for goals other than the sum-rate.

| Module | Gives |
|---|---|
| `search` | the global search: what it anneals is in `annealed`, and for how long in `cooling` |
| `price_search` | its seed on a large problem |
| `assignment_search` | the search under FDMA, over the tones' owners |
| `climb` | the local solver that ends it |
| `incumbent` | how they all rank allocations |
"""
