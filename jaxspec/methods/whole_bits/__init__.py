"""Whole numbers of bits on every tone."""
