"""The KKT system: its residual, the Newton step and the implicit derivative."""
