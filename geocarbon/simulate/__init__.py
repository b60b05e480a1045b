"""A simulated forest and its laser scans."""
