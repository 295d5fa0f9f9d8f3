"""Tests of `jaxmc.montecarlo`."""
