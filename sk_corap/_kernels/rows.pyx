# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""Normal equations that differ from row to row: sum them over listed entries, and solve them.

This module also gives a model's values at such entries, and puts zeros in holes. Its functions
check shapes. But `sum_equations` trusts its lists, which `_sparse/slices.py` makes from checked
coordinates.
"""

from cython cimport floating
from libc.math cimport fabs
from libc.stdint cimport int64_t, uint16_t, uint32_t

import numpy as np

ctypedef fused number:
    uint16_t
    uint32_t

ctypedef fused item:
    uint16_t
    uint32_t
    double


cdef extern from "row_loops.h" nogil:
    ctypedef struct Equations:
        const void* others
        const double* values
        const double* weights
        const double* stack
        size_t n_others, n_columns, n_parts, width
        bint is_wide, is_complex
        double* vectors
        double* sums

    void sum_entries_baseline(const Equations* job, size_t first, size_t last)
    void sum_entries_avx2(const Equations* job, size_t first, size_t last)
    bint HAS_AVX2
    int BLOCK


cdef enum:
    TOGETHER = 8  # This many systems are solved side by side, so that the loops fill vectors.

cdef double TINY = 1e-150

use_avx2 = HAS_AVX2  # Tests turn this off, to run what other processors would.


def sum_equations(
    const int64_t[::1] starts,
    const number[:, ::1] others,
    const double[:, ::1] values,
    const double[::1] weights,
    const double[:, ::1] stack,
    bint is_complex,
    double[:, :, ::1] grams,
    double[:, :, ::1] products,
):
    """Write each row's Gram matrix, and its products with each column of `values`.

    A row has the entries between two `starts`, and an entry multiplies the rows of `stack` that
    `others` names. `weights` may be None. Complex numbers count as two columns.
    """
    cdef Equations job
    cdef Py_ssize_t n_rows = grams.shape[0], n_columns = grams.shape[1], width = stack.shape[1]
    cdef Py_ssize_t n_entries = others.shape[0], n_parts = values.shape[1], row, r, s
    if not (
        starts.shape[0] == n_rows + 1 == products.shape[0] + 1
        and 0 <= starts[0] <= starts[n_rows] <= n_entries == values.shape[0]
        and (weights is None or weights.shape[0] == n_entries)
        and grams.shape[2] == n_columns == products.shape[2]
        and products.shape[1] == n_parts <= 2
        and 0 < n_columns + n_parts <= width
        and width % 4 == 0 < others.shape[1]
    ):
        raise ValueError("The shapes of the entries, the factors and the equations do not agree.")
    cdef double[:, ::1] room = np.empty((BLOCK + width, width))
    cdef bint has_avx2 = HAS_AVX2 and use_avx2
    job.others = &others[0, 0] if n_entries else NULL
    job.values = &values[0, 0] if n_entries and n_parts else NULL
    job.weights = &weights[0] if n_entries and weights is not None else NULL
    job.stack, job.sums, job.vectors = &stack[0, 0], &room[0, 0], &room[width, 0]
    job.n_others, job.n_columns, job.n_parts = others.shape[1], n_columns, n_parts
    job.width, job.is_wide, job.is_complex = width, number is uint32_t, is_complex
    with nogil:
        for row in range(n_rows):
            if has_avx2:
                sum_entries_avx2(&job, starts[row], starts[row + 1])
            else:
                sum_entries_baseline(&job, starts[row], starts[row + 1])
            for r in range(n_columns):
                for s in range(r + 1):
                    grams[row, r, s] = grams[row, s, r] = room[r, s]
            for r in range(n_parts):
                for s in range(n_columns):
                    products[row, r, s] = room[n_columns + r, s]


def place_by(const number[::1] keys, const int64_t[::1] starts, const item[:] items, item[:] out):
    """Write the items to `out` in the order of their keys, given where each key's items start."""
    cdef int64_t[::1] places = np.array(starts)
    cdef Py_ssize_t entry, key
    if not keys.shape[0] == items.shape[0] == out.shape[0]:
        raise ValueError("There must be one key and one place for each item.")
    with nogil:
        for entry in range(keys.shape[0]):
            key = keys[entry]
            if key >= places.shape[0] or not 0 <= places[key] < out.shape[0]:
                with gil:
                    raise ValueError("The starts do not count the keys.")
            out[places[key]] = items[entry]
            places[key] += 1


def without_nan(const floating[::1] values, floating[::1] out):
    """Copy the values to `out`, which may be the same array, with zeros in place of NaN."""
    cdef Py_ssize_t at
    cdef floating value
    if values.shape[0] != out.shape[0]:
        raise ValueError("There must be one place for each value.")
    with nogil:
        for at in range(values.shape[0]):
            value = values[at]
            out[at] = value if value == value else 0


def times_grams(const double[:, ::1] rows, const double[:, :, ::1] grams):
    """Multiply each row by its own matrix."""
    cdef Py_ssize_t n_rows = rows.shape[0], width = grams.shape[2], row, r, s
    if (grams.shape[0], grams.shape[1]) != (n_rows, rows.shape[1]):
        raise ValueError("There must be one matrix for each row.")
    result = np.zeros((n_rows, width))
    cdef double[:, ::1] out = result
    with nogil:
        for row in range(n_rows):
            for r in range(rows.shape[1]):
                for s in range(width):
                    out[row, s] += rows[row, r] * grams[row, r, s]
    return result


def model_values(const double[:, ::1] stack, const Py_ssize_t[:, ::1] places, double[::1] out):
    """Write for each column of `places` the sum of the product of those rows of `stack`."""
    cdef Py_ssize_t rank = stack.shape[1], last = places.shape[0] - 1, entry, mode, r
    cdef double[::1] product = np.empty(rank)
    cdef double total
    if last < 1 or places.shape[1] != out.shape[0]:
        raise ValueError("There must be two modes or more, and one value for each entry.")
    if out.shape[0] and not 0 <= np.min(places) <= np.max(places) < stack.shape[0]:
        raise IndexError("An entry lies outside the factors.")
    with nogil:
        for entry in range(out.shape[0]):
            for r in range(rank):
                product[r] = stack[places[0, entry], r]
            for mode in range(1, last):
                for r in range(rank):
                    product[r] *= stack[places[mode, entry], r]
            total = 0
            for r in range(rank):
                total += product[r] * stack[places[last, entry], r]
            out[entry] = total


def solve_rows(const double[:, ::1] rhs, const double[:, :, ::1] grams, const double[::1] shift):
    """Solve ``x @ (gram + diag(shift)) = rhs`` for each row's own positive definite matrix."""
    cdef Py_ssize_t n_rows = rhs.shape[0], rank = rhs.shape[1], first = 0, row, at, r, s
    if (grams.shape[0], grams.shape[1], grams.shape[2], shift.shape[0]) != (n_rows, *[rank] * 3):
        raise ValueError("There must be one Gram matrix for each row.")
    result = np.empty((n_rows, rank))
    cdef double[:, ::1] out = result
    # Each system's lower triangle, with its right-hand side as a last row.
    cdef double[:, :, ::1] systems = np.zeros((rank + 1, rank, TOGETHER))
    with nogil:
        while first < n_rows and rank:
            for at in range(TOGETHER):
                row = min(first + at, n_rows - 1)
                for r in range(rank):
                    for s in range(r + 1):
                        systems[r, s, at] = grams[row, r, s]
                    systems[r, r, at] += shift[r]
                    systems[rank, r, at] = rhs[row, r]
            eliminate(&systems[0, 0, 0], rank)
            for at in range(min(<Py_ssize_t>TOGETHER, n_rows - first)):
                for r in range(rank):
                    out[first + at, r] = systems[rank, r, at]
            first += TOGETHER
    return result


cdef void eliminate(double* systems, Py_ssize_t rank) noexcept nogil:
    """Factor the systems as ``L D L.T``, and leave their solutions in the last row.

    The diagonal comes to hold 1 / D, and the upper triangle ``L.T``.
    """
    cdef double sums[TOGETHER]
    cdef Py_ssize_t r, s, k, at, step = rank * TOGETHER
    cdef double* row
    for r in range(rank + 1):
        row = systems + r * step
        for s in range(min(r + 1, rank)):
            for at in range(TOGETHER):
                sums[at] = row[s * TOGETHER + at]
            for k in range(s):
                for at in range(TOGETHER):
                    sums[at] -= row[k * TOGETHER + at] * systems[k * step + s * TOGETHER + at]
            for at in range(TOGETHER):
                row[s * TOGETHER + at] = sums[at]
            for at in range(TOGETHER if s < r < rank else 0):
                systems[s * step + r * TOGETHER + at] = (
                    sums[at] * systems[s * step + s * TOGETHER + at]
                )
        for at in range(TOGETHER if r < rank else 0):
            row[r * TOGETHER + at] = 1 / (sums[at] if fabs(sums[at]) > TINY else TINY)
    for r in reversed(range(rank)):
        for at in range(TOGETHER):
            sums[at] = row[r * TOGETHER + at] * systems[r * step + r * TOGETHER + at]
        for s in range(r + 1, rank):
            for at in range(TOGETHER):
                sums[at] -= systems[r * step + s * TOGETHER + at] * row[s * TOGETHER + at]
        for at in range(TOGETHER):
            row[r * TOGETHER + at] = sums[at]
