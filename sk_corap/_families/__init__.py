"""The loss of one entry. A family knows nothing of how the entries are stored."""

from .base import Evaluation, Family
from .bernoulli import Bernoulli
from .gaussian import GAUSSIAN
from .log_poisson import LogPoisson
from .negative_binomial import NegativeBinomial
from .poisson import POISSON
from .robust import Cauchy, Huber

#: The families by the names that users give them, and that stored models remember.
FAMILIES: dict[str, Family] = {
    each.name: each
    for each in (
        GAUSSIAN,
        Huber(),
        Cauchy(),
        POISSON,
        NegativeBinomial(),
        Bernoulli(),
        LogPoisson(),
    )
}

__all__ = ["FAMILIES", "GAUSSIAN", "POISSON", "Evaluation", "Family"]
