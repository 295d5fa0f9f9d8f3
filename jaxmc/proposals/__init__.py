"""Which g? The best of a family, or one built of boxes."""
