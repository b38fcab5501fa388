"""The user's data as blocks of samples, the plan to fit them, and the fitted model."""

from .model import Model, Part
from .plan import Plan
from .posing import Unit
from .samples import Block, Samples

__all__ = ["Block", "Model", "Part", "Plan", "Samples", "Unit"]
