"""Gradient scheduling: each slot maximises a weighted sum-rate, so that the means maximise a goal.

| File | Job |
|---|---|
| `entry` | checks the arguments, and runs the slots |
| `slopes` | the goal's gradient, and the refusal of a goal that is not concave in the rates |
| `weights` | a slot's weights, from the rates so far |
| `state` | what is kept from slot to slot |
"""
