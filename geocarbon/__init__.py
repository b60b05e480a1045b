"""Forest carbon per stand from repeated airborne laser scans."""

__version__ = "0.1.0"
