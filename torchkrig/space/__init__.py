"""Where a search may look. Only this package knows what kind of set that is."""
