"""The named laws of vectors."""
