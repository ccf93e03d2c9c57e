"""How good an allocation is: first and second order conditions, and an upper bound."""
