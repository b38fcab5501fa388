# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""Many sweeps of alternating least squares (ALS) on dense arrays that share a factor.

This is the compiled form of `_solvers/als.py` and of the loop in `_solvers/base.py`,
which explain the method. `_solvers/compiled.py` checks the input and lays it out.

A factor is stored one column after another, so that the inner loops run along a mode.
The factors of all modes follow each other in one flat array. Only the products with the
tensor are computed in its precision, and everything else is in double precision.

Usually there is one array. Several have the factor of their first mode in common, and
one precision.
"""

from cpython.exc cimport PyErr_CheckSignals
from cython cimport final, floating
from libc.math cimport INFINITY, fabs, pow, sqrt
from libc.string cimport memcpy
from scipy.linalg.cython_blas cimport ddot, dgemm, dgemv, sgemm, sgemv

import numpy as np

ctypedef Py_ssize_t index

cdef extern from "thin_products.h" nogil:
    bint has_thin_products()
    void thin_product(
        index m, index n, index k, bint subtracts, double* a, double* b, double* c
    )
    void thin_inner_products(index m, index n, index k, double* a, double* b, double* c)

# Products with more rows than this are left to BLAS.
cdef index most_thin_rows = 0


def use_thin_products(bint wanted):
    """Choose between our own loops for small products, where they can run, and BLAS."""
    global most_thin_rows
    most_thin_rows = 48 if wanted and has_thin_products() else 0


use_thin_products(True)

cdef double TINY = 1e-150
cdef double DORMANT = 1e-48  # as in `_problem/scaling.py`
# The loop looks for an interrupt after about this many operations.
cdef double POLL_OPERATIONS = 1e8


cdef inline floating* span(
    const floating[::1] array, index start, index count
) noexcept nogil:
    """Return a pointer to `count` entries. A build with bounds checks tests both ends."""
    return (<floating*> &array[start + count - 1]) - (
        &array[start + count - 1] - &array[start]
    )


cdef inline void gemm(
    bint turn_b, int m, int n, int k, floating scale, floating* a, floating* b, floating* c
) noexcept nogil:
    """Set `c` to ``a @ b`` in C order, or subtract that if `scale` is -1, with BLAS."""
    cdef char first = b"T" if turn_b else b"N", second = b"N"
    cdef int ldb = k if turn_b else n
    cdef floating keep = scale < 0
    if floating is float:
        sgemm(&first, &second, &n, &m, &k, &scale, b, &ldb, a, &k, &keep, c, &n)
    else:
        dgemm(&first, &second, &n, &m, &k, &scale, b, &ldb, a, &k, &keep, c, &n)


cdef inline void gemv(
    bint turn, int m, int n, floating scale, floating* a, floating* x, floating* y
) noexcept nogil:
    """Do the same for a matrix of shape (m, n), transposed if asked, and a vector."""
    cdef char form = b"N" if turn else b"T"
    cdef int one = 1
    cdef floating keep = scale < 0
    if floating is float:
        sgemv(&form, &n, &m, &scale, a, &n, x, &one, &keep, y, &one)
    else:
        dgemv(&form, &n, &m, &scale, a, &n, x, &one, &keep, y, &one)


cdef inline void product(
    index m, index n, index k, floating* a, floating* b, floating* c, bint subtracts
) noexcept nogil:
    """Set `c`, of shape (m, n), to ``a @ b``, or subtract that from it."""
    if floating is double:
        if m <= most_thin_rows:
            thin_product(m, n, k, subtracts, a, b, c)
            return
    if m == 1:
        gemv(True, k, n, <floating> (-1 if subtracts else 1), b, a, c)
    else:
        gemm(False, m, n, k, <floating> (-1 if subtracts else 1), a, b, c)


cdef inline void inner_products(
    index m, index n, index k, floating* a, floating* b, floating* c
) noexcept nogil:
    """Set `c`, of shape (m, n), to ``a @ b.T``."""
    if floating is double:
        if m <= most_thin_rows:
            thin_inner_products(m, n, k, a, b, c)
            return
    if m == 1:
        gemv(False, n, k, <floating> 1, b, a, c)
    else:
        gemm(True, m, n, k, <floating> 1, a, b, c)


cdef inline double dot(int n, double* x, double* y) noexcept nogil:
    cdef int one = 1
    return ddot(&n, x, &one, y, &one)


cdef inline index pair(index r, index s) noexcept nogil:
    """Return the place of an entry of a symmetric matrix in its packed lower triangle."""
    return r * (r + 1) // 2 + s if s <= r else s * (s + 1) // 2 + r


@final
cdef class Tree:
    """The layout of a dimension tree: two matrix products serve all the modes of a sweep.

    The tensor is seen as a matrix, whose rows are the modes before `cut`. Its work space
    begins where that of the `previous` tree ends.
    """

    cdef index[::1] shape, starts
    cdef index order, cut, width, n_rows, n_columns, longer
    cdef index first_work
    cdef const float[::1] singles  # One of these two holds the entries.
    cdef const double[::1] doubles

    def __cinit__(self, tensor, index width, Tree previous):
        shape = tensor.shape
        if tensor.dtype == np.float32:
            self.singles = tensor.ravel()
        else:
            self.doubles = tensor.ravel()
        self.shape = np.array(shape, np.intp)
        self.starts = np.zeros(len(shape) + 1, np.intp)
        self.order, self.width, self.cut = len(shape), width, 1
        cdef index mode
        for mode in range(self.order):
            self.starts[mode + 1] = self.starts[mode] + self.shape[mode]
        for mode in range(2, self.order):
            if self.sides(mode) < self.sides(self.cut):
                self.cut = mode
        self.n_rows = self.size(0, self.cut)
        self.n_columns = self.size(self.cut, self.order)
        self.longer = max(self.n_rows, self.n_columns)
        if previous is not None:
            self.first_work = previous.work_size()

    cdef index sides(self, index cut) noexcept nogil:
        return self.size(0, cut) + self.size(cut, self.order)

    cdef index size(self, index first, index last) noexcept nogil:
        cdef index mode, size = 1
        for mode in range(first, last):
            size *= self.shape[mode]
        return size

    cdef index at(self, index mode, index column) noexcept nogil:
        """Return where a column of a mode's factor begins in the work array."""
        return self.first_work + self.width * self.starts[mode] + column * self.shape[mode]

    cdef index work_size(self) noexcept nogil:
        """Count the entries for the factors, two products and three vectors."""
        return self.at(self.order - 1, self.width) + (2 * self.width + 3) * self.longer


cdef void kronecker(
    Tree tree, floating[::1] work, index column, index first, index last, floating* out
) noexcept nogil:
    """Write the Kronecker product of one column of the modes from `first` up to `last`."""
    cdef index mode, i, j, size = tree.shape[last - 1]
    cdef floating* vector = span(work, tree.at(last - 1, column), size)
    cdef floating value
    memcpy(out, vector, size * sizeof(floating))
    for mode in range(last - 2, first - 1, -1):
        vector = span(work, tree.at(mode, column), tree.shape[mode])
        for i in range(1, tree.shape[mode]):
            value = vector[i]
            for j in range(size):
                out[i * size + j] = value * out[j]
        value = vector[0]
        for j in range(size):
            out[j] *= value
        size *= tree.shape[mode]


cdef void mttkrp(Tree tree, floating[::1] work, index mode, double* out) noexcept nogil:
    """Contract all modes but one with their factors. The modes must be asked for in order."""
    cdef bint is_row = mode < tree.cut
    cdef index first = 0 if is_row else tree.cut
    cdef index last = tree.cut if is_row else tree.order
    cdef index kept = tree.n_rows if is_row else tree.n_columns
    cdef index gone = tree.n_columns if is_row else tree.n_rows
    cdef index r, i, width = tree.width, length = tree.shape[mode]
    cdef index before = tree.size(first, mode), after = tree.size(mode + 1, last)
    cdef index base = tree.at(tree.order - 1, width), longer = tree.longer
    cdef floating* partial = span(work, base, width * kept)
    cdef floating* products = span(work, base + width * longer, width * gone)
    cdef floating* vector = span(work, base + 2 * width * longer, max(before, after))
    cdef floating* rest = span(work, base + (2 * width + 1) * longer, length * after)
    cdef floating* column = span(work, base + (2 * width + 2) * longer, length)
    cdef floating* current
    if mode == first:
        if floating is float:
            current = span(tree.singles, 0, kept * gone)
        else:
            current = span(tree.doubles, 0, kept * gone)
        if is_row:
            for r in range(width):
                kronecker(tree, work, r, tree.cut, tree.order, products + r * gone)
            inner_products(width, kept, gone, products, current, partial)
        else:
            for r in range(width):
                kronecker(tree, work, r, 0, tree.cut, products + r * gone)
            product(width, kept, gone, products, current, partial, False)
    for r in range(width):
        current = partial + r * kept
        if mode > first:
            kronecker(tree, work, r, first, mode, vector)
            product(1, length * after, before, vector, current, rest, False)
            current = rest
        if mode + 1 < last:
            kronecker(tree, work, r, mode + 1, last, vector)
            inner_products(1, length, after, vector, current, column)
            current = column
        for i in range(length):
            out[r * length + i] = current[i]


@final
cdef class Equations:
    """One mode's normal equations, with one Gram matrix for all rows or one for each.

    A shared matrix is stored whole. The rows' own are packed, with the rows varying
    fastest, so that one loop works on all of them.
    """

    cdef double[::1] right, grams, lower, slopes, steps, saved, sums
    cdef index rank, length, rounds
    cdef bint by_row
    cdef double damping

    def __cinit__(
        self, index rank, index longest, index n_grams, double damping, index rounds
    ):
        self.rank, self.damping, self.rounds = rank, damping, rounds
        size = max(rank * rank, rank * (rank + 1) // 2 * n_grams)
        self.grams, self.lower = np.empty(size), np.empty(size)
        self.right, self.slopes = np.empty(rank * longest), np.empty(rank * longest)
        self.steps, self.saved = np.empty(rank * longest), np.empty(rank * longest)
        self.sums = np.empty(longest)

    cdef inline double* rows(self, double[::1] array) noexcept nogil:
        return span(array, 0, self.rank * self.length)

    cdef inline double* entry(self, double[::1] array, index r, index s) noexcept nogil:
        """Point at one entry of every row's own matrix."""
        return span(array, pair(r, s) * self.length, self.length)

    cdef void add_ridge(self, index r, double ridge) noexcept nogil:
        cdef index i
        cdef double* diagonal
        if self.by_row:
            diagonal = self.entry(self.grams, r, r)
            for i in range(self.length):
                diagonal[i] += ridge
        else:
            self.grams[r * self.rank + r] += ridge

    cdef void add(self, Equations other) noexcept nogil:
        """Add another array's equations for the same factor."""
        cdef index i, n = self.length, rank = self.rank
        cdef double* target = self.rows(self.right)
        cdef double* source = other.rows(other.right)
        for i in range(rank * n):
            target[i] += source[i]
        if not (self.by_row or other.by_row):
            for i in range(rank * rank):
                self.grams[i] += other.grams[i]
            return
        self.give_each_row()
        other.give_each_row()
        target = span(self.grams, 0, pair(rank, 0) * n)
        source = span(other.grams, 0, pair(rank, 0) * n)
        for i in range(pair(rank, 0) * n):
            target[i] += source[i]

    cdef void give_each_row(self) noexcept nogil:
        """Give every row its own copy of a shared Gram matrix."""
        cdef index r, s, i, rank = self.rank
        cdef double* shared = span(self.lower, 0, rank * rank)
        cdef double* target
        if self.by_row:
            return
        self.by_row = True
        memcpy(shared, span(self.grams, 0, rank * rank), rank * rank * sizeof(double))
        for r in range(rank):
            for s in range(r + 1):
                target = self.entry(self.grams, r, s)
                for i in range(self.length):
                    target[i] = shared[r * rank + s]

    cdef double shift(self, index r) noexcept nogil:
        """Return what damping adds to a diagonal entry."""
        cdef index i
        cdef double total = 0
        if not self.by_row:
            return self.damping * self.grams[r * self.rank + r] + TINY
        cdef double* diagonal = self.entry(self.grams, r, r)
        for i in range(self.length):
            total += diagonal[i]
        return self.damping * total / self.length + TINY

    cdef void column_slope(self, double* factor, index r, double* out) noexcept nogil:
        """Write one column of ``rhs - factor @ gram``."""
        cdef index s, i, n = self.length, rank = self.rank
        cdef double* gram
        memcpy(out, self.rows(self.right) + r * n, n * sizeof(double))
        if not self.by_row:
            product(1, n, rank, span(self.grams, r * rank, rank), factor, out, True)
            return
        for s in range(rank):
            gram = self.entry(self.grams, r, s)
            for i in range(n):
                out[i] -= gram[i] * factor[s * n + i]

    cdef void slope(self, double* factor, double* out) noexcept nogil:
        """Write ``rhs - factor @ gram``."""
        cdef index r, n = self.length, rank = self.rank
        if self.by_row:
            for r in range(rank):
                self.column_slope(factor, r, out + r * n)
        else:
            memcpy(out, self.rows(self.right), rank * n * sizeof(double))
            product(rank, n, rank, span(self.grams, 0, rank * rank), factor, out, True)

    cdef void solve_shared(self, double* x) noexcept nogil:
        """Solve in place by Cholesky's method. A direction with no pivot gets no step."""
        cdef index r, s, k, i, n = self.length, rank = self.rank
        cdef double* lower = span(self.lower, 0, rank * rank)
        cdef double value
        # The diagonal holds the inverse pivots, and the upper triangle the transpose.
        for r in range(rank):
            for s in range(r, rank):
                lower[r * rank + s] = self.grams[r * rank + s]
            lower[r * rank + r] += self.shift(r)
            for k in range(r):
                value = lower[r * rank + k]
                for s in range(r, rank):
                    lower[r * rank + s] -= value * lower[k * rank + s]
            value = 1 / sqrt(lower[r * rank + r]) if lower[r * rank + r] > 0 else 0
            lower[r * rank + r] = value
            for s in range(r + 1, rank):
                lower[r * rank + s] *= value
                lower[s * rank + r] = lower[r * rank + s]
            if r:
                product(1, n, r, lower + r * rank, x, x + r * n, True)
            for i in range(n):
                x[r * n + i] *= value
        for r in range(rank - 1, -1, -1):
            if r + 1 < rank:
                k = r + 1
                product(1, n, rank - k, lower + r * rank + k, x + k * n, x + r * n, True)
            value = lower[r * rank + r]
            for i in range(n):
                x[r * n + i] *= value

    cdef void solve_rows(self, double* x) noexcept nogil:
        """Do the same for every row's own matrix at once."""
        cdef index r, s, k, i, n = self.length, rank = self.rank
        cdef double* target
        cdef double* a
        cdef double* b
        cdef double shift
        for r in range(rank):
            shift = self.shift(r)
            for s in range(r + 1):
                target = self.entry(self.lower, r, s)
                memcpy(target, self.entry(self.grams, r, s), n * sizeof(double))
                for k in range(s):
                    a, b = self.entry(self.lower, r, k), self.entry(self.lower, s, k)
                    for i in range(n):
                        target[i] -= a[i] * b[i]
                if s < r:
                    b = self.entry(self.lower, s, s)
                    for i in range(n):
                        target[i] *= b[i]
                        x[r * n + i] -= target[i] * x[s * n + i]
            for i in range(n):
                target[i] = 1 / sqrt(target[i] + shift) if target[i] + shift > 0 else 0
                x[r * n + i] *= target[i]
        for r in range(rank - 1, -1, -1):
            for s in range(r + 1, rank):
                a = self.entry(self.lower, s, r)
                for i in range(n):
                    x[r * n + i] -= a[i] * x[s * n + i]
            a = self.entry(self.lower, r, r)
            for i in range(n):
                x[r * n + i] *= a[i]

    cdef bint take_allowed_rows(self, double* factor, double* step) noexcept nogil:
        """Take the step in the rows that stay non-negative, and tell whether all did."""
        cdef index r, i, n = self.length
        cdef double* least = span(self.sums, 0, n)
        cdef double value
        cdef bint all_allowed = True
        for i in range(n):
            least[i] = 0
        for r in range(self.rank):
            for i in range(n):
                value = factor[r * n + i] + step[r * n + i]
                least[i] = value if value < least[i] else least[i]
        for i in range(n):
            all_allowed &= least[i] >= 0
            least[i] = least[i] >= 0
        for r in range(self.rank):
            for i in range(n):
                factor[r * n + i] += least[i] * step[r * n + i]
        return all_allowed

    cdef void hals(self, double* factor) noexcept nogil:
        """Solve for one non-negative column at a time."""
        cdef index _, r, i, n = self.length
        cdef double* slope = span(self.sums, 0, n)
        cdef double* diagonal
        cdef double shift, value
        for _ in range(self.rounds):
            for r in range(self.rank):
                self.column_slope(factor, r, slope)
                shift = self.shift(r)
                if self.by_row:
                    diagonal = self.entry(self.grams, r, r)
                    for i in range(n):
                        slope[i] /= diagonal[i] + shift
                    shift = 1
                else:
                    shift = 1 / (self.grams[r * self.rank + r] + shift)
                for i in range(n):
                    value = factor[r * n + i] + slope[i] * shift
                    factor[r * n + i] = value if value > 0 else 0

    cdef double update(self, double* factor, bint nonnegative, bint is_last) noexcept nogil:
        """Improve the factor and return the gain. The last mode leaves its slope in `steps`."""
        cdef index i, size = self.rank * self.length
        cdef double* old = self.rows(self.saved)
        cdef double* slope = self.rows(self.slopes)
        cdef double* step = self.rows(self.steps)
        memcpy(old, factor, size * sizeof(double))
        self.slope(factor, slope)
        memcpy(step, slope, size * sizeof(double))
        if self.by_row:
            self.solve_rows(step)
        else:
            self.solve_shared(step)
        if not nonnegative:
            for i in range(size):
                factor[i] += step[i]
        elif not self.take_allowed_rows(factor, step):
            self.hals(factor)
        if not (nonnegative or is_last):  # The new slope is zero, but for the damping.
            return dot(size, step, slope)
        self.slope(factor, step)
        for i in range(size):
            old[i] = factor[i] - old[i]
            slope[i] += step[i]
        return dot(size, old, slope)


@final
cdef class Model:
    """The factors of one array, and what is derived from them.

    The models of several arrays form a chain, in which each has a `previous` one. The last
    of them stands for the whole.
    """

    cdef Model previous
    cdef Tree tree, weight_tree
    cdef Equations equations
    cdef double[::1] factors, grams, reduced, packed, ridges
    cdef const double[::1] bases
    cdef index[::1] lengths, starts, basis_starts, nonnegative
    cdef index order, rank, end
    cdef bint is_weighted
    cdef double ridge, sq_residual, penalty

    def __cinit__(self, layout, settings, double[::1] factors, Model previous):
        cdef index rank = settings.rank, mode, longest = 1, n_grams = settings.n_grams
        cdef bint is_first = previous is None
        self.order, self.rank, self.ridge = len(layout.values.shape), rank, settings.ridge
        self.previous, self.factors, self.bases = previous, factors, layout.bases
        self.lengths, self.basis_starts = layout.lengths, layout.basis_starts
        self.nonnegative = layout.nonnegative
        self.starts = np.zeros(self.order, np.intp)
        self.end = rank * self.lengths[0] if is_first else previous.end
        for mode in range(self.order):
            longest = max(longest, self.lengths[mode])
            if mode:
                self.starts[mode], self.end = self.end, self.end + rank * self.lengths[mode]
        self.tree = Tree(layout.values, rank, None if is_first else previous.tree)
        self.weight_tree = None if is_first else previous.weight_tree
        self.is_weighted = layout.weights is not None
        if self.is_weighted:
            self.weight_tree = Tree(layout.weights, pair(rank, 0), self.weight_tree)
            self.packed = np.empty(pair(rank, 0))
        self.equations = Equations(
            rank, longest, n_grams, settings.damping, settings.hals_rounds
        )
        self.grams = np.empty(self.order * rank * rank)
        self.reduced, self.ridges = np.empty(rank * max(layout.values.shape)), np.empty(rank)

    cdef inline double* factor(self, index mode) noexcept nogil:
        return span(self.factors, self.starts[mode], self.rank * self.lengths[mode])

    cdef inline double* gram(self, index mode) noexcept nogil:
        return span(self.grams, mode * self.rank * self.rank, self.rank * self.rank)

    cdef inline double* basis(self, index mode) noexcept nogil:
        """Point at a mode's basis, stored like a factor, or at nothing if it has none."""
        cdef index start = self.basis_starts[mode], end = self.basis_starts[mode + 1]
        return span(self.bases, start, end - start) if end > start else NULL

    cdef inline double sq_column(self, index mode, index r) noexcept nogil:
        return self.gram(mode)[r * self.rank + r]

    cdef double sq_weight(self, index r) noexcept nogil:
        cdef index mode
        cdef double result = 1
        for mode in range(self.order):
            result *= self.sq_column(mode, r)
        return result

    cdef void shared_gram(self, index mode) noexcept nogil:
        """Write the one Gram matrix of a mode whose rows all have the same weights."""
        cdef index other, r, s, rank = self.rank
        cdef double* out = span(self.equations.grams, 0, rank * rank)
        cdef double* gram
        if self.is_weighted:
            for r in range(rank):
                for s in range(rank):
                    out[r * rank + s] = self.packed[pair(r, s)]
            return
        for r in range(rank * rank):
            out[r] = 1
        for other in range(self.order):
            gram = self.gram(other)
            for r in range(rank * rank if other != mode else 0):
                out[r] *= gram[r]

    cdef double balance(self, double negligible) noexcept nogil:
        """Spread each component evenly over the modes, and return the sum of squared weights."""
        cdef index mode, r, i, n
        cdef double sq_weight, even, scale, total = 0
        cdef double* column
        self.penalty = 0
        if self.previous is not None:
            for r in range(self.rank):
                total += self.balance_chain(r, negligible)
            return total
        for r in range(self.rank):
            sq_weight = self.sq_weight(r)
            even = pow(sq_weight, 1.0 / self.order)
            self.penalty += self.ridge * self.order * even
            total += sq_weight
            for mode in range(self.order):
                scale = sqrt(even / self.sq_column(mode, r)) if sq_weight > 0 else 1
                if self.ridge and sq_weight <= negligible:
                    scale = 0
                n = self.lengths[mode]
                column = self.factor(mode) + r * n
                for i in range(n):
                    column[i] *= scale
        return total

    cdef double balance_chain(self, index r, double negligible) noexcept nogil:
        """Balance one component of several arrays, as `_problem/scaling.py` explains."""
        cdef double total = 0, even = 0, penalty = 0
        self.measure(r, &total, &even, &penalty)
        self.penalty += penalty
        if self.ridge and total <= negligible:
            even = 0
        elif not total > 0:
            return 0
        self.resize(0, r, even)
        self.resize_own(r, even)
        return total

    cdef void measure(
        self, index r, double* total, double* largest, double* penalty
    ) noexcept nogil:
        """Sum a component's squared weights and penalties, and find its largest even share."""
        cdef double sq_weight = self.sq_weight(r), even = pow(sq_weight, 1.0 / self.order)
        total[0] += sq_weight
        largest[0] = max(largest[0], even)
        penalty[0] += self.ridge * self.order * even
        if self.previous is not None:
            self.previous.measure(r, total, largest, penalty)

    cdef void resize_own(self, index r, double shared) noexcept nogil:
        """Spread what a shared column of this squared norm leaves over the other modes."""
        cdef index mode
        cdef double even = 0
        if shared:
            even = pow(max(self.sq_weight(r) / shared, DORMANT), 1.0 / (self.order - 1))
        for mode in range(1, self.order):
            self.resize(mode, r, even)
        if self.previous is not None:
            self.previous.resize_own(r, shared)

    cdef void resize(self, index mode, index r, double wanted) noexcept nogil:
        """Give a column this squared norm. A column of zeros becomes constant."""
        cdef index i, n = self.lengths[mode]
        cdef double* column = self.factor(mode) + r * n
        cdef bint is_zero = not self.sq_column(mode, r) > TINY * TINY
        cdef double scale = sqrt(wanted) / sqrt(n if is_zero else self.sq_column(mode, r))
        for i in range(n):
            column[i] = scale if is_zero else column[i] * scale

    cdef double movement(self, double* before, double* after) noexcept nogil:
        """Return the largest change of a component, relative to its size."""
        cdef index mode, r, n, at
        cdef double old, new, inner, total = 0, most = 0
        for r in range(self.rank):
            new = 1
            for mode in range(self.order):
                n = self.lengths[mode]
                at = self.starts[mode] + r * n
                new *= dot(n, after + at, after + at)
            total = max(total, new)
        for r in range(self.rank):
            old = new = inner = 1
            for mode in range(self.order):
                n = self.lengths[mode]
                at = self.starts[mode] + r * n
                old *= dot(n, before + at, before + at)
                new *= dot(n, after + at, after + at)
                inner *= dot(n, before + at, after + at)
            new = fabs(old + new - 2 * inner) / (max(old, new) + 1e-12 * total + TINY)
            most = max(most, new)
        if self.previous is not None:
            return max(sqrt(most), self.previous.movement(before, after))
        return sqrt(most)

    cdef bint overshoots(self, double* start, double* best) noexcept nogil:
        """Tell whether the sweep from `start` has turned against the momentum."""
        cdef index i
        cdef double total = 0
        cdef double* new = span(self.factors, 0, self.end)
        for i in range(self.end):
            total += (start[i] - new[i]) * (new[i] - best[i])
        return total > 0

    cdef void push(self, double* best, double* earlier, double share) noexcept nogil:
        """Set the factors to `best`, pushed on by a share of its last step."""
        cdef index i
        cdef double* out = span(self.factors, 0, self.end)
        for i in range(self.end):
            out[i] = best[i] + share * (best[i] - earlier[i])
        self.cut_negatives()

    cdef void cut_negatives(self) noexcept nogil:
        cdef index mode, i
        cdef double* out
        for mode in range(self.order):
            if self.nonnegative[mode]:
                out = self.factor(mode)
                for i in range(self.rank * self.lengths[mode]):
                    out[i] = out[i] if out[i] > 0 else 0
        if self.previous is not None:
            self.previous.cut_negatives()


cdef void refresh(
    Model model, index mode, floating[::1] work, floating[::1] weight_work
) noexcept nogil:
    """Compute a new factor's Gram matrix, and the forms in which the trees need it."""
    cdef index r, s, i, rank = model.rank, n = model.lengths[mode]
    cdef index short = model.tree.shape[mode]
    cdef double* factor = model.factor(mode)
    cdef double* gram = model.gram(mode)
    cdef double* reduced = factor
    cdef floating* out = span(work, model.tree.at(mode, 0), rank * short)
    inner_products(rank, rank, n, factor, factor, gram)
    if model.basis(mode) != NULL:
        reduced = span(model.reduced, 0, rank * short)
        inner_products(rank, short, n, factor, model.basis(mode), reduced)
    for i in range(rank * short):
        out[i] = <floating> reduced[i]
    if not model.is_weighted:
        return
    short = model.weight_tree.shape[mode]
    for r in range(rank):
        for s in range(r + 1):
            out = span(weight_work, model.weight_tree.at(mode, pair(r, s)), short)
            if short == 1:
                out[0] = <floating> gram[r * rank + s]
            else:
                for i in range(n):
                    out[i] = <floating> (factor[r * n + i] * factor[s * n + i])


cdef void pose(
    Model model, index mode, floating[::1] work, floating[::1] weight_work
) noexcept nogil:
    """Set up one array's normal equations for a mode, with the ridge."""
    cdef index r, rank = model.rank, n = model.lengths[mode], short = model.tree.shape[mode]
    model.equations.length = n
    cdef double* out = model.equations.rows(model.equations.right)
    if model.basis(mode) == NULL:
        mttkrp(model.tree, work, mode, out)
    else:
        mttkrp(model.tree, work, mode, span(model.reduced, 0, rank * short))
        product(rank, n, short, &model.reduced[0], model.basis(mode), out, False)
    model.equations.by_row = model.is_weighted and model.weight_tree.shape[mode] > 1
    if model.equations.by_row:
        out = span(model.equations.grams, 0, pair(rank, 0) * n)
        mttkrp(model.weight_tree, weight_work, mode, out)
    else:
        if model.is_weighted:
            out = span(model.packed, 0, pair(rank, 0))
            mttkrp(model.weight_tree, weight_work, mode, out)
        model.shared_gram(mode)
    for r in range(rank):
        model.ridges[r] = 0
        if model.ridge:
            model.ridges[r] = model.ridge * pow(model.sq_weight(r), 1.0 / model.order)
            model.ridges[r] /= model.sq_column(mode, r) + TINY
            model.equations.add_ridge(r, model.ridges[r])


cdef void pose_shared(Model model, floating[::1] work, floating[::1] weight_work) noexcept nogil:
    """Begin a sweep, and sum the equations that all arrays have for their first mode."""
    cdef index mode
    for mode in range(model.order):
        refresh(model, mode, work, weight_work)
    pose(model, 0, work, weight_work)
    if model.previous is not None:
        pose_shared(model.previous, work, weight_work)
        model.equations.add(model.previous.equations)


cdef double sweep_own(Model model, floating[::1] work, floating[::1] weight_work) noexcept nogil:
    """Update the other modes of every array, and return the gain.

    What the models add to the data's sum of squares is left in `sq_residual`.
    """
    cdef index mode, r, n, rank = model.rank
    cdef double gain = 0
    refresh(model, 0, work, weight_work)
    for mode in range(1, model.order):
        pose(model, mode, work, weight_work)
        gain += model.equations.update(
            model.factor(mode), model.nonnegative[mode], mode + 1 == model.order
        )
        refresh(model, mode, work, weight_work)

    mode, n = model.order - 1, rank * model.lengths[model.order - 1]
    cdef double* last = model.factor(mode)
    model.sq_residual = -dot(n, last, &model.equations.right[0])
    model.sq_residual -= dot(n, last, &model.equations.steps[0])
    for r in range(rank):
        model.sq_residual -= model.ridges[r] * model.sq_column(mode, r)
    if model.previous is not None:
        gain += sweep_own(model.previous, work, weight_work)
        model.sq_residual += model.previous.sq_residual
    return gain


include "projections.pxi"


def als(
    const floating[::1] like, layouts, double[::1] factors, double[::1] history, settings, poll
):
    """Sweep `factors` in place, at most once for each entry of `history`.

    The arrays of the `layouts` are in C order, and have the precision of `like`.

    Returns the number of sweeps, the number of the reason to stop, the ridge penalty and
    the last gain. `history` gets the squared residual after each sweep. `poll` is called
    now and then, and may raise an error to end the run.
    """
    cdef double[::1] swept = np.empty(factors.shape[0])
    cdef Model model = None
    for layout in layouts:
        model = Model(layout, settings, swept, model)
    cdef double tol = settings.tol, rest = settings.rest, ceiling = settings.ceiling
    cdef double least_gain = settings.least_gain, rounding = settings.rounding
    cdef double precision = settings.precision, full_window = settings.full_window
    cdef double cost = settings.cost, sq_norm = settings.sq_norm
    dtype = np.float32 if floating is float else np.float64
    cdef floating[::1] work = np.empty(model.tree.work_size(), dtype)
    cdef floating[::1] weight_work = work
    if model.weight_tree is not None:
        weight_work = np.empty(model.weight_tree.work_size(), dtype)
    cdef Projections projections = None
    if settings.samples is not None:
        projections = Projections(settings.samples, layouts[0].values.ravel(), model.rank)

    cdef index size = model.end, n_bytes = model.end * sizeof(double)
    cdef double[::1] copies = np.empty(3 * size)
    cdef double* best = span(factors, 0, size)
    cdef double* current = span(model.factors, 0, size)
    cdef double* earlier = span(copies, 0, size)
    cdef double* start = span(copies, size, size)
    cdef double* checked = span(copies, 2 * size, size)
    cdef index count = 0, run = 0, due = 1, last_check = 0, reason = 0
    cdef double least = INFINITY, sq_residual = 0, penalty = 0, sq_weights = 0
    cdef double gain = 0, gained = 0, spent = 0, loss, doubt, total, window
    with nogil:
        memcpy(current, best, n_bytes)
        memcpy(checked, best, n_bytes)
        while count < history.shape[0] and not reason:
            memcpy(start, current, n_bytes)
            if projections is not None:
                projections.update(model)
            pose_shared(model, work, weight_work)
            gain = model.equations.update(model.factor(0), model.nonnegative[0], False)
            gain += sweep_own(model, work, weight_work)
            model.sq_residual += sq_norm
            total = model.balance(rounding)
            loss, doubt = model.sq_residual + model.penalty, precision * (sq_norm + total)
            if run > 1 and not loss <= least + doubt:
                run, gain = 0, INFINITY
                memcpy(current, best, n_bytes)
            else:
                if run > 1 and least - loss > max(gain, doubt):
                    gain = least - loss
                if run > 1 and least - loss < doubt and model.overshoots(start, best):
                    run = 0
                memcpy(earlier, best, n_bytes)
                memcpy(best, current, n_bytes)
                least, sq_residual, penalty = loss, model.sq_residual, model.penalty
                sq_weights, gained = total, gained + gain
                model.push(best, earlier, run / (run + 3.0))
                run += 1
            history[count] = sq_residual
            count += 1

            if gain <= least_gain:
                reason = 1
            elif sq_weights > ceiling:
                reason = 3
            elif count >= due and gain < INFINITY:
                window = count - last_check
                if gained <= tol * window * (least - doubt):
                    window = min(window / full_window, 1.0)
                    if model.movement(checked, best) < rest * window * window:
                        reason = 2
                memcpy(checked, best, n_bytes)
                last_check, due, gained = count, count + 1 + count // 4, 0
            spent += cost
            if spent > POLL_OPERATIONS:
                spent = 0
                with gil:
                    PyErr_CheckSignals()
                    poll()
    return count, reason, penalty, gain
