"""The chain again, compiled to run many parameter draws at once."""
