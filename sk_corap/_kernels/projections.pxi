# The step that PARAFAC2 adds to a sweep. `dense.pyx` includes this file, and
# `_data/ragged.py` and `_sources/rows.py` do the same in NumPy.

# A smaller score, as a share of its sample's largest, would leave its profile to rounding.
cdef double LEAST_SCORE = 1e-8


cdef inline void rotate(index n, double* x, double* y, double c, double s) noexcept nogil:
    cdef index i
    cdef double first
    for i in range(n):
        first = x[i]
        x[i] = c * first - s * y[i]
        y[i] = s * first + c * y[i]


cdef inline double short_dot(index n, double* x, double* y) noexcept nogil:
    cdef index i
    cdef double even = 0, odd = x[n - 1] * y[n - 1] if n % 2 else 0
    if n > 32:
        return dot(n, x, y)
    for i in range(n // 2):
        even += x[2 * i] * y[2 * i]
        odd += x[2 * i + 1] * y[2 * i + 1]
    return even + odd


cdef void nearest_orthonormal(
    index rank, index n, double* rows, double* turn, double* work, double* out
) noexcept nogil:
    """Write the orthonormal rows nearest to ``turn.T @ rows``, by one-sided Jacobi rotations.

    The rotations are applied to the orthogonal matrix `turn` too, which then is a good start
    for a similar problem. Directions that the rows lack stay zero. `work` has rank^2 entries.
    """
    cdef index _, r, s, i
    cdef double inner, gap, t, c, negligible = 0
    cdef bint is_orthogonal = False
    for _ in range(40):
        for r in range(rank):
            work[r] = short_dot(n, rows + r * n, rows + r * n)
            negligible = max(negligible, 1e-28 * work[r])
        if is_orthogonal:
            break
        is_orthogonal = True
        for r in range(rank):
            for s in range(r + 1, rank):
                if min(work[r], work[s]) <= negligible:
                    continue
                inner = short_dot(n, rows + r * n, rows + s * n)
                if inner * inner <= 1e-28 * work[r] * work[s]:
                    continue
                # A round of rotations squares the cosines, so these will be rounding errors.
                is_orthogonal &= inner * inner <= 1e-14 * work[r] * work[s]
                gap = (work[s] - work[r]) / 2
                t = inner / (fabs(gap) + sqrt(gap * gap + inner * inner))
                t = -t if gap < 0 else t
                c = 1 / sqrt(1 + t * t)
                rotate(n, rows + r * n, rows + s * n, c, c * t)
                rotate(rank, turn + r * rank, turn + s * rank, c, c * t)
                work[r], work[s] = fabs(work[r] - t * inner), fabs(work[s] + t * inner)
    for r in range(rank):
        c = 1 / sqrt(work[r]) if work[r] > negligible else 0
        for i in range(n):
            rows[r * n + i] *= c
    for r in range(rank):
        for s in range(rank):
            work[r * rank + s] = turn[s * rank + r]
    product(rank, n, rank, work, rows, out, False)


def polar_factors(const double[:, ::1] stacked, const index[::1] starts):
    """Return the nearest matrix with orthonormal columns to each block of rows."""
    cdef index k, r, i, n, longest = 1, rank = stacked.shape[1]
    for k in range(starts.shape[0] - 1):
        if not (rank and 0 <= starts[k] < starts[k + 1] <= stacked.shape[0]):
            raise ValueError("The blocks do not divide the rows.")
        longest = max(longest, starts[k + 1] - starts[k])
    result = np.empty((stacked.shape[0], rank))
    cdef double[:, ::1] out = result
    cdef double[::1] space = np.empty(2 * rank * (longest + rank))
    cdef double* rows = span(space, 0, rank * longest)
    cdef double* nearest = span(space, rank * longest, rank * longest)
    cdef double* turn = span(space, 2 * rank * longest, 2 * rank * rank)
    with nogil:
        for k in range(starts.shape[0] - 1):
            n = starts[k + 1] - starts[k]
            for r in range(rank):
                for i in range(n):
                    rows[r * n + i] = stacked[starts[k] + i, r]
                for i in range(rank):
                    turn[r * rank + i] = r == i
            nearest_orthonormal(rank, n, rows, turn, turn + rank * rank, nearest)
            for i in range(n):
                for r in range(rank):
                    out[starts[k] + i, r] = nearest[r * n + i]
    return result


@final
cdef class Projections:
    """Fills a tensor of shape (samples, rank, columns) with the projected samples."""

    cdef const double[::1] samples
    cdef double[::1] tensor, turns, space
    cdef index n_samples, n_rows, n_columns, rank

    def __cinit__(self, samples, tensor, index rank):
        self.n_samples, self.n_rows, self.n_columns = samples.shape
        self.samples, self.tensor, self.rank = samples.ravel(), tensor, rank
        self.turns = np.tile(np.eye(rank).ravel(), self.n_samples)
        self.space = np.empty(rank * (2 * self.n_rows + 2 * rank + self.n_columns))

    cdef void update(self, Model model) noexcept nogil:
        """Turn each sample's rows so that they match its model best."""
        cdef index k, r, s, rank = self.rank, m = self.n_rows, n = self.n_columns
        cdef double* products = span(self.space, 0, rank * m)
        cdef double* rows = span(self.space, rank * m, rank * m)
        cdef double* mixing = span(self.space, 2 * rank * m, rank * rank)
        cdef double* work = span(self.space, 2 * rank * m + rank * rank, rank * rank)
        cdef double* loadings = model.factor(2)
        cdef double* scores = model.factor(0)
        cdef double* sample
        cdef double* turn
        cdef double least, score
        if model.basis(2) != NULL:
            loadings = span(self.space, 2 * rank * (m + rank), rank * n)
            inner_products(rank, n, model.lengths[2], model.factor(2), model.basis(2), loadings)
        for k in range(self.n_samples):
            sample = span(self.samples, k * m * n, m * n)
            turn = span(self.turns, k * rank * rank, rank * rank)
            least = 0
            for r in range(rank):
                least = max(least, LEAST_SCORE * fabs(scores[r * self.n_samples + k]))
            inner_products(rank, rank, rank, turn, model.factor(1), mixing)
            for r in range(rank):
                score = scores[r * self.n_samples + k]
                score = score if fabs(score) > least else least + 1e-30 * (least == 0)
                for s in range(rank):
                    mixing[s * rank + r] *= score
            inner_products(rank, m, n, loadings, sample, products)
            product(rank, m, rank, mixing, products, rows, False)
            nearest_orthonormal(rank, m, rows, turn, work, products)
            product(rank, n, m, products, sample, span(self.tensor, k * rank * n, rank * n), False)
