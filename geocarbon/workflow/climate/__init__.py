"""Yearly climate from exports or from Frost."""
