"""Area-based models: fitted, applied and checked."""
