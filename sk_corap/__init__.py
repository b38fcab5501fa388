"""CP (PARAFAC) decomposition of large tensors, as scikit-learn estimators."""

from . import constraints, datasets, exceptions, metrics, model_selection, plotting, preprocessing
from ._estimators.baselines import RAPCPD, CompressedCPD, DirectCPD
from ._estimators.bernoulli import BernoulliCPD
from ._estimators.blocks import Blocks
from ._estimators.corap import CoRAPCPD
from ._estimators.coupled import CoupledCPD
from ._estimators.coupled_cpd import CoupledCPDResult, coupled_cpd
from ._estimators.npls import NPLSClassifier, NPLSRegressor
from ._estimators.parafac2 import PARAFAC2
from ._estimators.poisson import PoissonCPD
from ._sources.lazy import LazyTensor

__version__ = "0.4.0"

__all__ = [
    "PARAFAC2",
    "RAPCPD",
    "BernoulliCPD",
    "Blocks",
    "CoRAPCPD",
    "CompressedCPD",
    "CoupledCPD",
    "CoupledCPDResult",
    "DirectCPD",
    "LazyTensor",
    "NPLSClassifier",
    "NPLSRegressor",
    "PoissonCPD",
    "constraints",
    "coupled_cpd",
    "datasets",
    "exceptions",
    "metrics",
    "model_selection",
    "plotting",
    "preprocessing",
]

# Pickles name a class by its module. With the public one, private files are free to move.
for _public in (
    PARAFAC2,
    RAPCPD,
    BernoulliCPD,
    Blocks,
    CoRAPCPD,
    CompressedCPD,
    CoupledCPD,
    CoupledCPDResult,
    DirectCPD,
    LazyTensor,
    NPLSClassifier,
    NPLSRegressor,
    PoissonCPD,
):
    _public.__module__ = __name__
