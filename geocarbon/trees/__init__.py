"""Species, allometry, growth and volume."""
