"""Field plots and area-based models."""

from geocarbon.inventory.model import Model
from geocarbon.inventory.model_set import D_FLOOR_CM, H_FLOOR_M, ModelSet, StratumModels

__all__ = ["D_FLOOR_CM", "H_FLOOR_M", "Model", "ModelSet", "StratumModels"]
