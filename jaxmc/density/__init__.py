"""Numerical inversion of one-dimensional densities. `jaxmc` exports the public name."""
