"""The Yasso soil carbon models."""
