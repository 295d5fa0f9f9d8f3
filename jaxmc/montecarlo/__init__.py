"""Monte Carlo estimators. The public names are exported by `jaxmc`."""
