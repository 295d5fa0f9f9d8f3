"""Tests of `jaxmc.derivatives`."""
