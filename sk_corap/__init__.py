"""CP (PARAFAC) decomposition of large tensors, as scikit-learn estimators."""

from ._estimators.corap import CoRAPCPD
from ._estimators.rivals import RAPCPD, CompressedCPD, DirectCPD
from ._sources.lazy import LazyTensor

__version__ = "0.1.0"
