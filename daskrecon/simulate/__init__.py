"""Phantoms, their projections by formula, and noise. Nothing here uses a system matrix."""
