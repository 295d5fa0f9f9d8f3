"""Other libraries' laws, trusted as far as they can be checked."""
