"""Scans and results as users hold them: arrays in memory or lazy, with what they mean."""
