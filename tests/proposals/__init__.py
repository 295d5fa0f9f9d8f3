"""Tests of `jaxmc.proposals`."""
