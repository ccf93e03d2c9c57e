"""`check` under constraints beyond budgets and masks, and for max-min and goals of the power.

Which constraints are active decides the size of every system here, so this part is NumPy in
float64 on the host, one channel at a time. Arrays are `[tone, user]`, as matrix products want them.

`entry` leads here from JAX, and `conditions` lists the steps. `exclusive` turns `max_tones` and
`orthogonal` into a mask for them.
"""
