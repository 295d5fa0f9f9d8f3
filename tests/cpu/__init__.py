"""Tests of `jaxmc.cpu`."""
