/* An incomplete LU factor that drops small entries (Saad's ILUT), and the solves with it.
 *
 * It only preconditions, so its entries have single precision. triangular.py defines
 *   COMPLEX        1 for a complex matrix
 *   LANES, DEPTH   a piece of a triangle has DEPTH entries for each of LANES independent rows
 */
#include <stdint.h>

#define UNROLLED _Pragma("GCC unroll 16")

#if COMPLEX
typedef double _Complex value;
typedef float _Complex entry;
#define ABS_SQUARED(z) (__real__(z) * __real__(z) + __imag__(z) * __imag__(z))
#else
typedef double value;
typedef float entry;
#define ABS_SQUARED(x) ((x) * (x))
#endif

/* In CSR form, without the diagonal. */
typedef struct {
    int64_t *starts;
    int32_t *columns;
    entry *entries;
} triangle;

static inline void append(triangle t, int32_t row, int32_t column, value number)
{
    t.columns[t.starts[row + 1]] = column;
    t.entries[t.starts[row + 1]++] = number;
}

/* The matrix is taken in the given order, whose inverse is `places`, and scaled from both sides.
 * `row` and its bitmap `filled` start and end as 0. Returns 0 if a triangle lacks room. */
int factorise(int32_t size, const int64_t *starts, const int32_t *columns, const value *entries,
              const int32_t *order, const int32_t *places, const double *scales, double drop,
              int64_t room, const triangle *sides, value *inverse_pivots, value *row, uint64_t *filled)
{
    const triangle lower = sides[0], upper = sides[1];
    for (int32_t i = 0; i < size; i++) {
        int32_t first = i, last = i;
        for (int64_t k = starts[order[i]]; k < starts[order[i] + 1]; k++) {
            const int32_t j = places[columns[k]];
            row[j] = scales[order[i]] * scales[columns[k]] * entries[k];
            filled[j / 64] |= 1ull << j % 64;
            first = j < first ? j : first;
            last = j > last ? j : last;
        }
        lower.starts[i + 1] = lower.starts[i];
        upper.starts[i + 1] = upper.starts[i];
        if (lower.starts[i] + size > room || upper.starts[i] + size > room) return 0;
        for (int32_t word = first / 64; word <= last / 64; word++)
            while (filled[word]) {
                const int32_t j = 64 * word + __builtin_ctzll(filled[word]);
                const value number = row[j];
                filled[word] &= filled[word] - 1;
                row[j] = 0;
                if (j == i) inverse_pivots[i] = 1 / number;
                if (j == i || ABS_SQUARED(number) < drop * drop) continue;
                if (j > i) {
                    append(upper, i, j, number * inverse_pivots[i]);
                    continue;
                }
                append(lower, i, j, number);
                for (int64_t k = upper.starts[j]; k < upper.starts[j + 1]; k++) {
                    const int32_t column = upper.columns[k];
                    row[column] -= number * upper.entries[k];
                    filled[column / 64] |= 1ull << column % 64;
                    last = column > last ? column : last;
                }
            }
        for (int64_t k = lower.starts[i]; k < lower.starts[i + 1]; k++)
            lower.entries[k] *= inverse_pivots[i];
    }
    return 1;
}

/* Rows of one level need nothing of each other, in either triangle. */
void find_levels(int32_t size, const triangle *sides, int32_t *levels)
{
    const triangle lower = sides[0], upper = sides[1];
    for (int32_t i = 0; i < size; i++) {
        for (int64_t k = lower.starts[i]; k < lower.starts[i + 1]; k++)
            if (levels[i] <= levels[lower.columns[k]]) levels[i] = levels[lower.columns[k]] + 1;
        for (int64_t k = upper.starts[i]; k < upper.starts[i + 1]; k++)
            if (levels[upper.columns[k]] <= levels[i]) levels[upper.columns[k]] = levels[i] + 1;
    }
}

/* Pieces are all alike, so a solve has no branch that the CPU could mispredict. */
typedef struct {
    int32_t first_row, columns[DEPTH][LANES];
    entry entries[DEPTH][LANES];
} piece;

/* Row i goes to slots[i], and its entries into the zeroed pieces from firsts[i] on. */
void pack(int32_t size, const triangle *side, const int32_t *slots, const int64_t *firsts,
          piece *pieces)
{
    for (int32_t i = 0; i < size; i++)
        for (int64_t n = 0, k = side->starts[i]; k < side->starts[i + 1]; n++, k++) {
            piece *p = pieces + firsts[i] + n / DEPTH;
            p->first_row = slots[i] - slots[i] % LANES;
            p->columns[n % DEPTH][slots[i] % LANES] = slots[side->columns[k]];
            p->entries[n % DEPTH][slots[i] % LANES] = side->entries[k];
        }
}

#if LANES > 1
typedef value lanes __attribute__((vector_size(8 * LANES), aligned(8)));
typedef entry singles __attribute__((vector_size(4 * LANES), aligned(4)));

static inline lanes product(const entry *entries, const int32_t *columns, const value *x)
{
    lanes gathered = {0};
    UNROLLED for (int lane = 0; lane < LANES; lane++) gathered[lane] = x[columns[lane]];
    return __builtin_convertvector(*(const singles *)entries, lanes) * gathered;
}
#else
typedef value lanes;

static inline lanes product(const entry *entries, const int32_t *columns, const value *x)
{
    return *entries * x[*columns];
}
#endif

/* Solves with both triangles in place: the pieces are in the order in which they are needed. */
void substitute(int64_t count, const piece *pieces, value *x)
{
    for (const piece *p = pieces; p < pieces + count; p++) {
        lanes sum = product(p->entries[0], p->columns[0], x);
        UNROLLED for (int d = 1; d < DEPTH; d++) sum += product(p->entries[d], p->columns[d], x);
        *(lanes *)(x + p->first_row) -= sum;
    }
}

enum { AHEAD = 192 };

/* y = scales * x[places]. The CPU cannot foresee those places, so it is told of them. */
void gather(int32_t size, const int32_t *places, const value *scales, const value *x, value *y)
{
    for (int32_t i = 0; i < size; i++) {
        if (size - i > AHEAD) __builtin_prefetch(x + places[i + AHEAD], 0, 2);
        y[i] = scales[i] * x[places[i]];
    }
}
