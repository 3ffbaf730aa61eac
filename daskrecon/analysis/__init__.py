"""Measures of images and of their noise."""
