"""A scanner that is known only by the user's matrix."""
