"""Tests of `jaxmc.rejection`."""
