"""Rejection sampling and its envelopes. The public names are exported by `jaxmc`."""
