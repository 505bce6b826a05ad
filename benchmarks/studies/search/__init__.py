"""How good a point the search finds within a budget."""
