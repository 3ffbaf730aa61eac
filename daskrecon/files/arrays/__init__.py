"""Bare arrays, which say nothing of their scanner."""
