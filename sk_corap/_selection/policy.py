"""The tuning constants of rank choice."""

# A core consistency above this customary bound shows that the components do not interact.
CONSISTENT = 80.0

# A component stands clear of another term, or of noise, if it explains this many times as much.
CLEAR = 3.0

# If a rank's gap is this many times that of a higher rank, the higher one only adds detail.
FAR_WIDER = 10.0

# A stable component that explains this share of the most that noise could is named as possible.
NEAR_NOISE = 0.9

# Components that only a ridge keeps from cancelling still have a cosine below this. With holes, a
# ridge without such a pair is there for the holes' sake.
HELD_APART = -0.25

# A residual counts as noise only if this many terms after its strongest are noise too.
FURTHER_TERMS = 3

# A component may have absorbed an outlier whose square is this many times the largest one left.
ABSORBED_OUTLIER = 4.0

# A slice with this many times the median variance may hide a component, so the slices are scaled.
# No slice is scaled up by more than this either, or its few counts would become spikes.
UNEVEN_VARIANCE = 3.0

# The mean deviance of Poisson counts stays below this, whatever their rates.
POISSON_DEVIANCE = 1.2

# Errors that differ by less than this share of the sum of squares are equal, as in exact data.
SAME_ERROR = 1e-9
