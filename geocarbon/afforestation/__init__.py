"""Carbon in new plantations."""
