"""The named laws of one real number."""
