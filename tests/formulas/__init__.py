"""Tests of `jaxmc.formulas`."""
