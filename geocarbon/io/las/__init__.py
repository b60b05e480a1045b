"""The LAS and LAZ formats."""
