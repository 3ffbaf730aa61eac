"""A fan beam: lines that converge within each slice."""
