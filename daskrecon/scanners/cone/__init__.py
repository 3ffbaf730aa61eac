"""A cone beam on a circular orbit."""
