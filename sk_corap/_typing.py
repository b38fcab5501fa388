"""Type aliases used throughout the package."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Shape: TypeAlias = tuple[int, ...]
Modes: TypeAlias = tuple[int, ...]
Seed: TypeAlias = int | np.random.RandomState | np.random.Generator | None

# One (length, rank) matrix a mode. The weights are absorbed in the columns. No function changes
# a factor in place, so caches may recognise one by its identity.
Factors: TypeAlias = list[Array]
