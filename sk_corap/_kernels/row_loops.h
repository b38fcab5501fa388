/* The normal equations of one row of a factor, from a list of its entries.

   Each entry has a vector: the product of the other factors' rows, followed by its value. A block
   of those stays in cache while their outer products are summed, in tiles that fit the registers.
   `rows.pyx` checks the arguments. */

#include <math.h>
#include <stddef.h>
#include <stdint.h>

#define BLOCK 48 /* entries whose vectors are held at once */

typedef struct {
    const void *others;    /* For each entry, the rows of `stack` that it multiplies. */
    int is_wide;           /* Whether those numbers have 32 bits, or 16. */
    const double *values;  /* `n_parts` numbers for each entry: 0, 1 or 2. */
    const double *weights; /* These may be absent. */
    const double *stack;   /* All factors, with `width` columns. That is a multiple of 4. */
    size_t n_others, n_columns, n_parts, width;
    int is_complex;        /* Real and imaginary parts then alternate. */
    double *vectors;       /* Room for BLOCK rows. */
    double *sums;          /* The result, of which only the lower triangle is complete. */
} Equations;

#if defined(__GNUC__) && !defined(SK_CORAP_PLAIN_C)
#define INLINE static inline __attribute__((always_inline))
#define EACH(at, count) _Pragma("GCC unroll 4") for (int at = 0; at < (count); at++)
#define LANES 4
typedef double Vector __attribute__((vector_size(32), aligned(8), may_alias));
#else
#define INLINE static inline
#define EACH(at, count) for (int at = 0; at < (count); at++)
#define LANES 1
typedef double Vector;
#endif

INLINE const double *factor_row(const Equations *job, size_t entry, size_t other) {
    size_t at = entry * job->n_others + other;
    size_t row = job->is_wide ? ((const uint32_t *)job->others)[at]
                              : ((const uint16_t *)job->others)[at];
    return job->stack + row * job->width;
}

INLINE void multiply(const Equations *job, const double *a, const double *b, double *out) {
    if (!job->is_complex) {
        for (size_t at = 0; at < job->width; at += LANES)
            *(Vector *)(out + at) = *(const Vector *)(a + at) * *(const Vector *)(b + at);
        return;
    }
    for (size_t at = 0; at < job->width; at += 2) {
        double real = a[at] * b[at] - a[at + 1] * b[at + 1];
        out[at + 1] = a[at] * b[at + 1] + a[at + 1] * b[at];
        out[at] = real;
    }
}

/* Write an entry's vector, times the root of its weight. */
INLINE void gather(const Equations *job, size_t entry, double *out) {
    const double *product = factor_row(job, entry, 0);
    for (size_t other = 1; other < job->n_others; other++, product = out)
        multiply(job, product, factor_row(job, entry, other), out);
    double root = job->weights ? sqrt(job->weights[entry]) : 1;
    for (size_t at = 0; (job->weights || job->n_others == 1) && at < job->width; at += LANES)
        *(Vector *)(out + at) = *(const Vector *)(product + at) * root;
    if (job->n_parts) out[job->n_columns] = job->values[entry * job->n_parts] * root;
    if (job->n_parts > 1) out[job->n_columns + 1] = job->values[2 * entry + 1] * root;
}

/* Add to 4 rows of the sums, in `n` vectors from column `left` on. */
INLINE void add_tile(const Equations *job, size_t count, size_t top, size_t left, int n) {
    Vector tile[4][3];
    double *sums = job->sums + top * job->width + left;
    const double *row = job->vectors;
    EACH(i, 4) EACH(v, n) tile[i][v] = ((Vector *)(sums + i * job->width))[v];
    for (size_t entry = 0; entry < count; entry++, row += job->width)
        EACH(i, 4) EACH(v, n) tile[i][v] += ((const Vector *)(row + left))[v] * row[top + i];
    EACH(i, 4) EACH(v, n) ((Vector *)(sums + i * job->width))[v] = tile[i][v];
}

INLINE void sum_blocks(const Equations job, size_t first, size_t last) {
    for (size_t at = 0; at < job.width * job.width; at++) job.sums[at] = 0;
    for (; first < last; first += BLOCK) {
        size_t count = last - first < BLOCK ? last - first : BLOCK;
        for (size_t at = 0; at < count; at++) gather(&job, first + at, job.vectors + at * job.width);
        for (size_t top = 0; top < job.width; top += 4) {
            size_t left = 0;
            for (; left + 3 * LANES <= top + 4; left += 3 * LANES) add_tile(&job, count, top, left, 3);
            if (left + 2 * LANES == top + 4) add_tile(&job, count, top, left, 2);
            if (left + LANES == top + 4) add_tile(&job, count, top, left, 1);
        }
    }
}

/* Real tensors of three modes get a loop for each small width, which the compiler can unroll. */
#define WIDTH(n) case n: job.width = n; sum_blocks(job, first, last); return;

INLINE void sum_entries(const Equations *given, size_t first, size_t last) {
    Equations job = *given;
    if (job.n_others == 2 && job.n_parts <= 1 && !job.is_complex) {
        job.n_others = 2, job.is_complex = 0;
        switch (job.width) { WIDTH(4) WIDTH(8) WIDTH(12) WIDTH(16) WIDTH(20) WIDTH(24) WIDTH(32) }
    }
    sum_blocks(job, first, last);
}

static void sum_entries_baseline(const Equations *job, size_t first, size_t last) {
    sum_entries(job, first, last);
}

#if LANES == 4 && defined(__x86_64__) && !defined(_WIN32)
#define HAS_AVX2 (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
static __attribute__((target("avx2,fma"))) void sum_entries_avx2(const Equations *job, size_t first,
                                                                 size_t last) {
    sum_entries(job, first, last);
}
#else
#define HAS_AVX2 0
#define sum_entries_avx2 sum_entries_baseline
#endif
