"""Fully 3-D PET: a cylinder of detector rings, with or without time of flight."""
