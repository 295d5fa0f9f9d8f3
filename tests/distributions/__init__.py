"""Tests of `jaxmc.distributions`."""
