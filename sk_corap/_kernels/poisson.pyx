# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""The Poisson likelihood, and each sample's most likely non-negative scores.

Finding the scores is a convex problem with as many unknowns as the model has components. Newton's
method solves it to rounding in a few steps, for each sample on its own, so that no score depends
on its batch.
"""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport log, sqrt
from libc.string cimport memcmp
from scipy.linalg.cython_blas cimport dgemm, dgemv

import numpy as np

from . import interrupts


cdef enum:
    SMALL_COUNTS = 128  # Whole counts below this power of two share their logarithms.
    RUN = 8  # The product of this many rates of ordinary size stays in range.
    BLOCK = 256  # This many entries go to BLAS at once, and stay in cache meanwhile.
    EM_STEPS = 8  # They cost a fraction of Newton's, and bring it within reach of the optimum.
    NEWTON_STEPS = 60
    DESCENT_ROUNDS = 200

cdef double ENOUGH = 1e-15  # This gain for each count is lost in rounding.


def sum_logs(const double[::1] counts, const double[::1] rates):
    """Return the sum of ``count * log(rate)``."""
    if counts.shape[0] != rates.shape[0]:
        raise ValueError("There must be one rate for each count.")
    cdef Py_ssize_t first = 0, last, piece = interrupts.WORK_BETWEEN_CHECKS // 8 + 1
    cdef double logs = 0
    while first < counts.shape[0]:
        check_interrupts()
        last = min(first + piece, counts.shape[0])
        with nogil:
            logs += sum_some_logs(counts, rates, first, last)
        first = last
    return logs


cdef double sum_some_logs(
    const double[::1] counts, const double[::1] rates, Py_ssize_t first, Py_ssize_t last
) noexcept nogil:
    # Most counts are small whole numbers. One logarithm serves a long product of each one's rates.
    # Entries take turns among four products, so that none waits for the multiplication before it.
    cdef double products[SMALL_COUNTS][4]
    cdef double logs = 0, count, rate, product
    cdef Py_ssize_t small, turn
    cdef const double* run
    cdef const double* same
    cdef Py_ssize_t patience = 64  # This ends the looking for runs where they are rare.
    for small in range(SMALL_COUNTS):
        for turn in range(4):
            products[small][turn] = 1
    while first < last:
        # In very sparse data, whole runs of entries have the same count, and go in as one.
        count, rate, turn = counts[first], rates[first], (turn + 1) & 3
        if patience > 0 and first + RUN <= last:
            run, same = &rates[first], &counts[first]
            product = (run[0] * run[1]) * (run[2] * run[3])
            product *= (run[4] * run[5]) * (run[6] * run[7])
            if memcmp(same, same + 1, (RUN - 1) * sizeof(double)) == 0 and 1e-100 < product < 1e100:
                first, rate, patience = first + RUN - 1, product, patience + 8
            else:
                patience -= 1
        first += 1
        small = <Py_ssize_t>min(count, 1e9) & (SMALL_COUNTS - 1)
        product = products[small][turn] * rate
        if small != count:
            logs += count * log(rate)
        elif 1e-300 < product < 1e300:
            products[small][turn] = product
        else:
            logs += count * log(products[small][turn])
            products[small][turn] = rate
    for small in range(SMALL_COUNTS):
        for turn in range(4):
            if products[small][turn] != 1:
                logs += small * log(products[small][turn])
    return logs


def most_likely_scores(starts, rows, counts, exposures):
    """Minimise ``exposure @ scores - counts @ log(rows @ scores)`` for each sample.

    Parameters
    ----------
    starts : ndarray of shape (n_samples + 1,)
        Where each sample's entries begin.
    rows : ndarray of shape (n_entries, rank)
        The rate of each component at each entry, for a score of 1. No row is all zeros.
    counts : ndarray of shape (n_entries,)
        Positive.
    exposures : ndarray of shape (n_samples, rank)
        Each component's rates, summed over a sample's observed entries. Positive.
    """
    starts = np.require(starts, np.intp, "CA")
    rows, counts, exposures = [np.require(a, np.float64, "CA") for a in (rows, counts, exposures)]
    n_samples, rank = exposures.shape
    if not rank or rows.shape != (len(counts), rank) or starts.shape != (n_samples + 1,):
        raise ValueError("The shapes of the starts, rates, counts and exposures do not agree.")
    if starts.min() < 0 or starts.max() > len(counts) or (np.diff(starts) < 0).any():
        raise ValueError("The samples' starts must be sorted, and lie among the entries.")

    result = np.zeros((n_samples, rank))
    cdef Solver solver = Solver(rows, counts, np.diff(starts).max(initial=0))
    cdef const Py_ssize_t[::1] bounds = starts
    cdef const double[:, ::1] exposure = exposures
    cdef double[:, ::1] scores = result
    cdef Py_ssize_t sample
    check_interrupts()
    with nogil:
        for sample in range(scores.shape[0]):
            if bounds[sample + 1] > bounds[sample]:
                solver.solve(bounds[sample], bounds[sample + 1], exposure[sample], scores[sample])
    return result


@cython.final
cdef class Solver:
    """The entries of all samples, and the working memory for one sample at a time."""

    cdef const double[:, ::1] rows
    cdef const double[::1] counts
    cdef double[::1] rates, changes, ratios, pull, slope, change
    cdef double[:, ::1] weighted, hessian
    cdef Py_ssize_t first, n_entries  # These locate the present sample's entries.
    cdef double total, work, work_between_checks
    cdef int rank

    def __cinit__(self, rows, counts, most_entries):
        self.rows, self.counts, self.rank = rows, counts, rows.shape[1]
        self.rates, self.changes = np.empty((2, most_entries))
        self.pull, self.slope, self.change = np.empty((3, self.rank))
        self.ratios, self.weighted = np.empty(BLOCK), np.empty((BLOCK, self.rank))
        self.hessian = np.empty((self.rank, self.rank))
        self.work_between_checks = interrupts.WORK_BETWEEN_CHECKS

    cdef int solve(
        self, Py_ssize_t first, Py_ssize_t last, const double[::1] exposure, double[::1] scores
    ) except -1 nogil:
        """Write the scores of the sample that has these entries."""
        cdef Py_ssize_t entry, r, _
        cdef double gain, length
        self.first, self.n_entries, self.total = first, last - first, 0
        for entry in range(first, last):
            self.total += self.counts[entry]
        # Until the end, the scores are those for counts that sum to 1.
        for r in range(self.rank):
            scores[r] = 1 / (self.rank * exposure[r])
        for _ in range(EM_STEPS):
            self.differentiate(scores, False)
            for r in range(self.rank):
                scores[r] *= self.pull[r] / exposure[r]
        for _ in range(NEWTON_STEPS):
            self.differentiate(scores, True)
            self.newton_step(exposure, scores)
            gain = 0
            for r in range(self.rank):
                gain += (self.pull[r] - exposure[r]) * self.change[r]
            length = self.step_length(gain)
            for r in range(self.rank):
                scores[r] = max(scores[r] + length * self.change[r], 0.0)
            if length * gain <= ENOUGH:
                break
        for r in range(self.rank):
            scores[r] *= self.total
        return 0

    cdef int differentiate(self, double[::1] scores, bint with_hessian) except -1 nogil:
        """Find the `rates`, the gradient `pull` of the logarithms, and perhaps the `hessian`."""
        cdef Py_ssize_t at = 0, entry, r
        cdef int size, step = 1
        cdef double one = 1, keep = 0, weight
        while at < self.n_entries:
            size = self.multiply_block(at, scores, self.rates)
            for entry in range(size):
                self.ratios[entry] = (
                    self.counts[self.first + at + entry] / self.total / self.rates[at + entry]
                )
            dgemv(
                "N", &self.rank, &size, &one, <double*>&self.rows[self.first + at, 0], &self.rank,
                &self.ratios[0], &step, &keep, &self.pull[0], &step,
            )
            if with_hessian:
                for entry in range(size):
                    weight = sqrt(self.ratios[entry] / self.rates[at + entry])
                    for r in range(self.rank):
                        self.weighted[entry, r] = weight * self.rows[self.first + at + entry, r]
                dgemm(
                    "N", "T", &self.rank, &self.rank, &size, &one, &self.weighted[0, 0], &self.rank,
                    &self.weighted[0, 0], &self.rank, &keep, &self.hessian[0, 0], &self.rank,
                )
                self.count_work(<double>size * self.rank * self.rank)
            at, keep = at + size, 1
        return 0

    cdef int multiply_block(self, Py_ssize_t at, double[::1] by, double[::1] out) except -1 nogil:
        """Multiply a block of the sample's rows by a vector, and return the size of the block."""
        cdef int size = <int>min(<Py_ssize_t>BLOCK, self.n_entries - at), step = 1
        cdef double one = 1, zero = 0
        dgemv(
            "T", &self.rank, &size, &one, <double*>&self.rows[self.first + at, 0], &self.rank,
            &by[0], &step, &zero, &out[at], &step,
        )
        self.count_work(<double>size * self.rank)
        return size

    cdef int newton_step(self, const double[::1] exposure, double[::1] scores) except -1 nogil:
        """Minimise the quadratic model over each `change` that keeps the scores non-negative."""
        cdef Py_ssize_t r, s, _
        cdef double gain, move, gained = 0
        for r in range(self.rank):
            self.change[r], self.slope[r] = 0, exposure[r] - self.pull[r]
        for _ in range(DESCENT_ROUNDS):
            gain = 0
            for r in range(self.rank):
                move = -scores[r] - self.change[r]
                if self.slope[r] < -move * self.hessian[r, r]:
                    move = -self.slope[r] / self.hessian[r, r]
                if move == 0:
                    continue
                gain -= move * self.slope[r]
                self.change[r] += move
                for s in range(self.rank):
                    self.slope[s] += move * self.hessian[r, s]
            self.count_work(<double>self.rank * self.rank)
            gained += gain
            if gain <= 1e-8 * gained:
                break
        return 0

    cdef double step_length(self, double gain) except -1 nogil:
        """Halve the step until it surely gains, by a cheap bound on the logarithm."""
        cdef Py_ssize_t entry = 0
        cdef double length = 1, loss, share, bound
        while entry < self.n_entries:
            entry += self.multiply_block(entry, self.change, self.changes)
        while gain > 0 and length > 1e-12:
            loss = 0  # The curvature takes at most this from the gain.
            for entry in range(self.n_entries):
                share = length * self.changes[entry] / self.rates[entry]
                bound = 2 * min(max(1 + share, 1e-300), 1.0)
                loss += self.counts[self.first + entry] * share * share / bound
            if loss / self.total <= 0.9 * length * gain:
                return length
            self.count_work(self.n_entries)
            length /= 2
        return 0

    cdef inline int count_work(self, double multiplications) except -1 nogil:
        self.work += multiplications
        if self.work > self.work_between_checks:
            self.work = 0
            with gil:
                check_interrupts()
        return 0


cdef int check_interrupts() except -1:
    PyErr_CheckSignals()
    interrupts.raise_if_cancelled()
