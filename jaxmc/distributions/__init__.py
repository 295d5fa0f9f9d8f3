"""Which law? The base classes are here, and the laws in the folders below."""
