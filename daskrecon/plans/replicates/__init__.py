"""The plan of a Monte Carlo study."""
