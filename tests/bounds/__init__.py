"""Tests of `jaxmc.bounds`."""
