"""Every threshold and budget that steers a fit, each with its reason.

Effort is counted in operations, never in seconds, so a seed gives the same model on a busy machine.
One core does about 3e10 of them in a second. Guards against rounding are not policy, and stay
beside their formulas.
"""

# --- Compression

# Cores have this many more directions than the rank, unless the user says otherwise.
OVERSAMPLE = 10
# A CountSketch is at least this many times smaller than its tensor.
SKETCH_SHRINK = 8
# A sketch with fewer entries saves no time, and loses weak components.
FEWEST_SKETCH_ENTRIES = 2**21
# A sketch with more entries is no more accurate. A first projection with more is sketched too.
MOST_SKETCH_ENTRIES = 2**23
# A tensor with this many entries is compressed in single precision, which saves noticeable time.
SINGLE_PRECISION_ENTRIES = 2**24
# Single precision resolves an eigenvalue or a residual down to this share of the whole.
SINGLE_PRECISION_RANGE = 1e-4
# The Gram matrix of a longer mode would take over 128 MiB, so power iterations replace it.
LONGEST_GRAM = 4096

# --- What work costs

# The Python around one call to a kernel takes as long as this many operations.
PYTHON_COST = 4 * 10**6
# One entry and column of a sparse product takes as long as this many dense operations.
ENTRY_COST = 6
# A sweep of at most this many operations is cheap: no core and no single precision would pay.
CHEAP_SWEEP = 1e7
# The compiled sweeps take a copy of a tensor with at most this many entries. A larger one is read
# in blocks, which can use every thread.
LOADED_ENTRIES = 2**21
# With holes, sweeps impute once the number of entries times the squared rank exceeds this.
EXACT_MASK_COST = 2**31
# A robust fit of a tensor with more entries than this takes its steps on cores.
FEWEST_ROBUST_ENTRIES = 2**18
# It starts from cores too, if the mean weight of its pilot fit is above this.
EVEN_WEIGHTS = 0.8
# With holes or counts, the search runs on a smaller tensor with about this many entries.
SUBTENSOR_ENTRIES = 2**15
# Counts are merged for that if there are this many for each parameter. With fewer, a first model
# cannot tell which slices are alike.
COUNTS_PER_PARAMETER = 40

# --- The budget

# A search may take this many operations,
SEARCH_BUDGET = 8e9
# or as many as this number of matrix products with the data, if that is more.
SEARCH_PRODUCTS = 4
# One run on a core around the model may take this share of a search's budget.
CORE_SHARE = 0.25
# The refinement may take this many times a search's budget.
REFINE_FACTOR = 15
# A run may make this many sweeps for each of `max_iter`. With refine="converge", the search's
# budget is multiplied by the same number.
CONVERGE_FACTOR = 20
# A Poisson model needs many small steps, and has this many times the budgets.
EM_EFFORT = 20
# Sweeps on the bound of a likelihood are dear, and get this many times the budget.
LIKELIHOOD_EFFORT = 5
# This many sweeps are enough for a first look at where a start leads.
FIRST_SWEEPS = 10
# Blocks with holes have many close optima, so their search gets this many times the usual budget.
EFFORT_WITH_HOLES = 4

# --- The search


def search_effort(n_cores: int) -> float:
    """Return how much longer the search is than with the default of two cores."""
    return (1 + n_cores) / 3


# Counts have many local optima, so their search is this many times as long as the default.
COUNT_SEARCH_EFFORT = 5 / 3
# A search of PARAFAC2 runs on a random choice of at most this many samples for each component.
SEARCHED_SAMPLES = 40
# The kinds of trial, in turn: a name, the share of the best model's components that it keeps, and
# its number of components as a multiple of the rank. Each kind is the best on some real data.
TRIALS = (("random", 0, 1), ("redrawn", 2 / 3, 1), ("pruned", 0, 1.5), ("regrown", 2 / 3, 1.5))
# For counts, the components of the best model and of the last trial are pooled instead. A slice of
# counts seldom changes its component, so faint new ones would get nothing.
COUNT_TRIALS = (("pruned", 0, 1.5), ("crossed", 1, 2))
# A trial that has no start to compete with begins with this many times the rank.
LONE_TRIAL_WIDTH = 2.4
# A trial's first sweeps have the search's ridge times one of these, chosen at random.
FIRST_RIDGES = (0.1, 3)
# A trial ends after this many sweeps,
TRIAL_SWEEPS = 150
# or when a sweep gains less than this share of the loss.
TRIAL_TOL = 1e-6
# A run that only gives a start ends when a sweep gains less than this share of the loss.
START_TOL = 1e-3
# The search ends at the latest when this many trials in a row have found nothing better.
PATIENCE = 16
# Up to this rank one trial is of some use. The number that is needed grows with the rank's cube.
FEW_OPTIMA_RANK = 7
# This many of the best optima are compared on the data,
FINALISTS = 3
# if their losses are within this share of the best one's.
CLOSE_OPTIMUM = 0.01
# Two components or columns are nearly the same if their cosine exceeds this.
SIMILAR = 0.9
# An attempt is not refined if all its components have this cosine with those of an earlier one.
SAME_MODEL = 0.98
# Where the first attempts disagree, there may be this many in all.
MOST_ATTEMPTS = 3

# --- Rest

# Components rest if none has moved by more than this share of its size in the last fifth of a run.
REST = 1e-4
# Where sweeps are dear, this larger share is enough.
ROUGH_REST = 3e-3
# Over fewer sweeps than this, the components must have moved less still.
REST_WINDOW = 20

# --- The ridge, and components that cancel

# The automatic `alpha` is this times the share of the sum of squares that the model leaves.
MILD_RIDGE = 0.01
# A run diverges once its squared weights sum to this many times the data's sum of squares.
DIVERGING = 50
# If the budget cannot show whether a model diverges, a cosine below this between two of its
# components keeps the ridge.
OPPOSED = -0.2
# Two components cancel if their cosine is below this customary bound,
DEGENERATE = -0.85
# unless one has less than this share of the sum of squares, and so misleads no one.
SIZEABLE = 1e-3
# Only cancellation lets one component have more than this many times the data's sum of squares.
OUTSIZE = 1.5

# --- Holes

# Ridges are tried on held-out entries if the holes add this share of the noise's variance to an
# average entry of the model.
LOOSE = 0.02
# One of this many folds is held out.
FOLDS = 5
# The ridges that are tried in turn, for a tensor without holes. The first leaves only the
# components that are at least about as large as an average one.
PATH_RIDGES = tuple(10 ** (-step / 2) for step in range(3, 13))
# Each gets at most this many sweeps.
PATH_SWEEPS = 25
# A ridge predicts as well as the best one if its squared error is at most this many times as large.
AS_GOOD = 1.04
# A search comes before those ridges if the budget buys this many times the trials that it needs.
AMPLE = 8
# The holes of a loose model leave so much doubt that this movement counts as rest.
LOOSE_REST = 0.01

# --- Telling noise from structure

# Inside a core, white noise has at most this many times its overall variance.
EVEN = 3.0
# A gain does not matter if it is below this share of the error that noise leaves in any model.
SHARE_OF_NOISE = 0.01
# Sweeps crawl if a mode's normalised Gram matrix has an eigenvalue below this.
COLLINEAR = 0.4

# --- Single updates

# A Gauss-Newton step takes at most this many iterations of conjugate gradients.
CG_ITERATIONS = 15
# A non-negative update goes this many times over the columns. A new sweep does more than a fourth.
HALS_ROUNDS = 3
# An automatic strength is chosen this many times, each from the columns that the last one left.
TUNING_ROUNDS = 2
# An orthogonal update with holes solves only a bound, and so is repeated this many times.
PROCRUSTES_ROUNDS = 8
# A unimodal update tries at most this many peaks. Only long columns of noise have more.
MOST_PEAKS = 100
# A new Poisson model spreads this share of its counts evenly, so that no entry begins at zero.
SOFTENING = 0.02
# An entry that should leave zero restarts at this share of a mean count. More would overshoot.
LIFT = 1e-3
# A random Poisson start is annealed from this power of the rates to that, in so many steps.
ANNEALING = (0.6, 1.0, 40)
# The best model is annealed again from a higher power, which keeps its large patterns,
REANNEALING = (0.7, 1.0, 20)
# once this share of its counts has been spread evenly over the components.
LOOSENING = 0.9
