"""Compiled loops: arrays in, arrays out, and no bounds checks, so callers validate first."""
