"""Tests of `jaxmc.envelope`."""
