"""The methods that are linear in the data."""
