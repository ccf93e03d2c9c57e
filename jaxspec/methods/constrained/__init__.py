"""The stages for constraints, and for goals other than the sum-rate.

| Module | Gives |
|---|---|
| `search` | the global search: the local solver, from many starts |
| `starts` | its seeds |
| `population` | its runs of annealing: on what is in `annealed`, and for how long in `cooling` |
| `basin_hopping` | its hops, which anneal each tone at a solution's multipliers |
| `assignment_search` | the search under FDMA, over the tones' owners |
| `cell_search` | the search for several OFDMA cells, by prices |
| `interior_point` | the local solver |
| `incumbent` | how they all rank allocations |
"""
