"""Fit a mixture of Student laws to a density of many numbers."""
