"""Tests of `jaxmc.variates`."""
