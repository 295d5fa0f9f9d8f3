"""Tests of `jaxmc.checks`."""
