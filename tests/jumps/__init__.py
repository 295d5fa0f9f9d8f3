"""Tests of `jaxmc.jumps`."""
