"""Field plots and area-based models."""
