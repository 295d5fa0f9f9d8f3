"""Tests of `jaxmc.streams`."""
