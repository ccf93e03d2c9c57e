"""The KKT system with targets, caps and stations, by the method of multipliers."""
