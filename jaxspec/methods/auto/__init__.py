"""The default method, and its global search."""
