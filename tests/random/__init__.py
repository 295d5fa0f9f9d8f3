"""Tests of `jaxmc.random`."""
