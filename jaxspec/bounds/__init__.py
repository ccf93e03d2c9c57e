"""`certify`: a proven upper bound on the global optimum."""
