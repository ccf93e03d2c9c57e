"""Arithmetic on lanes of channels, with `Block` and the `Method` protocol."""
