"""The laws. Their public names are exported by `jaxmc`."""
