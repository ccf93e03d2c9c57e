"""The solver for constraints, and for goals other than a utility of the rates."""
