"""One data set, however it is stored: its normal equations, their cost, and its smaller forms."""

from .base import Arrays, Data, ReducedData, WorkingData
from .dense import Core, Dense, on_core
from .opening import as_data, open_data

__all__ = [
    "Arrays",
    "Core",
    "Data",
    "Dense",
    "ReducedData",
    "WorkingData",
    "as_data",
    "on_core",
    "open_data",
]
