"""`check` under targets, caps and stations.

Which constraints are active decides the size of every system here, so this part is NumPy in
float64 on the host, one channel at a time. Arrays are `[tone, user]`.
"""
