"""Weather exports and the Frost service."""
