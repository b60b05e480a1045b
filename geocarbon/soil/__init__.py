"""The Yasso soil carbon models."""

from geocarbon.soil.yasso import Yasso07, Yasso15, Yasso20

__all__ = ["Yasso07", "Yasso15", "Yasso20"]
