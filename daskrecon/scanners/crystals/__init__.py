"""A PET scanner of any shape, from a table of its crystals."""
