"""Tests of `jaxmc.numerics`."""
