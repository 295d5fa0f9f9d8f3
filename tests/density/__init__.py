"""Tests of `jaxmc.density`."""
