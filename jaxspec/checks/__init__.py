"""`check`: the first and second order conditions at an allocation."""
