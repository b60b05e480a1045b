"""Sets of species, and the user's own."""
