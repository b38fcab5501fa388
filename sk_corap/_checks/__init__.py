"""Warn of what is doubtful in a finished model, however well it fits the data.

`verdict` runs the checks. `spikes` finds components that describe a few entries. With holes,
`groups` finds slices that no observed entry ties together, and `loadings` finds those whose own
entries say too little.
"""

from .coupled import CoupledChecks
from .profiles import ProfileChecks
from .verdict import Checks, judge

__all__ = ["Checks", "CoupledChecks", "ProfileChecks", "judge"]
