/* y += factor A x, cell by cell, with no matrix: gather, basis, law, basis transposed, scatter.
 *
 * Each lane of a vector holds another cell, so the arithmetic reads as if for one. cells.py defines
 *   LANES, DIM, NODES, POINTS   the sizes
 *   SLOPES                      1 for the form c grad u . grad phi, 0 for c u phi
 *   ADVECTION                   1 for the form (a . grad u) phi, -1 for its transpose, else 0
 *   LINE                        the nodes along an edge of a quadrilateral or hexahedron, else 0
 *   AT_NODES                    1 if such a cell's quadrature points are its nodes
 *   PER_POINT                   1 if the geometry differs from point to point, else 0
 *   SQUARE                      1 if the metric is diagonal as well, and the same at all points
 *   CLASSES                     1 for the tetrahedra of symmetry.py
 *   RUNS                        1 if the nodes come as `find_runs` lists them
 */
#include <stdint.h>

typedef double lanes __attribute__((vector_size(8 * LANES)));
typedef lanes unaligned __attribute__((aligned(8)));

#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 16")

enum { PARTS = SLOPES ? DIM : 1, ENTRIES = ADVECTION ? PARTS : PARTS * (PARTS + 1) / 2 };

/* At each point: flux = weight * metric * slope. The metric holds the coefficient and the geometry,
 * as its diagonal and then the entries above. */
INLINE void law(const lanes *metric, const double *weights, lanes flux[PARTS][POINTS])
{
    for (int point = 0; point < POINTS; point++) {
        const lanes *g = metric + PER_POINT * point * ENTRIES;
        lanes slope[PARTS], result[PARTS];
        UNROLLED for (int a = 0; a < PARTS; a++) {
            slope[a] = weights[point] * flux[a][point];
            result[a] = g[a] * slope[a];
        }
        int above = PARTS;
        UNROLLED for (int a = 0; a < PARTS; a++)
            UNROLLED for (int b = a + 1; b < PARTS; b++, above++) {
                result[a] += g[above] * slope[b];
                result[b] += g[above] * slope[a];
            }
        UNROLLED for (int a = 0; a < PARTS; a++) flux[a][point] = result[a];
    }
}

/* The same for advection, whose metric is a vector. It takes slopes to values, or values to flux. */
INLINE void carry(const lanes *metric, const double *weights, lanes flux[PARTS][POINTS], lanes *values)
{
    for (int point = 0; point < POINTS; point++) {
        const lanes *g = metric + PER_POINT * point * ENTRIES;
        lanes sum = {0};
        UNROLLED for (int a = 0; a < PARTS; a++)
            if (ADVECTION > 0) sum += g[a] * flux[a][point];
            else flux[a][point] = g[a] * (weights[point] * values[point]);
        if (ADVECTION > 0) values[point] = weights[point] * sum;
    }
}

#if LINE

enum { HALF = LINE / 2, REST = LINE - HALF, LINE_TABLE = REST * (REST + HALF) };

/* Multiplies a line of nodes by a table, whose `parity` is 1 if it keeps the line's mirror symmetry
 * and -1 if it differentiates. So the line's even and odd part go apart, for half of the work. */
INLINE void on_line(const double *table, int parity, const lanes *in, int stride, lanes out[LINE])
{
    const double(*of_even)[REST] = (const void *)table;
    const double(*of_odd)[HALF] = (const void *)(table + REST * REST);
    lanes even[REST], odd[HALF];
    even[REST - 1] = in[HALF * stride];
    UNROLLED for (int j = 0; j < HALF; j++) {
        even[j] = in[j * stride] + in[(LINE - 1 - j) * stride];
        odd[j] = in[j * stride] - in[(LINE - 1 - j) * stride];
    }
    UNROLLED for (int i = 0; i < REST; i++) {
        lanes a = of_even[i][0] * even[0], b = of_odd[i][0] * odd[0];
        UNROLLED for (int j = 1; j < REST; j++) a += of_even[i][j] * even[j];
        UNROLLED for (int j = 1; j < HALF; j++) b += of_odd[i][j] * odd[j];
        out[LINE - 1 - i] = parity > 0 ? a - b : b - a;
        out[i] = i < HALF ? a + b : parity > 0 ? a : b;
    }
}

#define FOR_EACH_LINE(axis, first, stride)                                                    \
    for (int stride = axis == 0 ? 1 : axis == 1 ? LINE : LINE * LINE, plane = 0; plane < NODES; \
         plane += stride * LINE)                                                              \
        for (int first = plane; first < plane + stride; first++)

#if SQUARE

/* The axes do not mix, so the table is the stiffness of a line, over the weights of its rule. */
INLINE void integrate(const double *table, const double *weights, const lanes *metric, lanes *u)
{
    lanes sums[NODES], line[LINE];
    UNROLLED for (int axis = 0; axis < DIM; axis++) {
        const lanes scale = metric[axis];
        FOR_EACH_LINE(axis, first, stride) {
            on_line(table, 1, u + first, stride, line);
            UNROLLED for (int i = 0, node = first; i < LINE; i++, node += stride) {
                const lanes sum = axis ? sums[node] + scale * line[i] : scale * line[i];
                if (axis < DIM - 1) sums[node] = sum;
                else u[node] = weights[node] * sum;
            }
        }
    }
}

#else

INLINE void along(int axis, const double *table, int parity, int add, const lanes *in, lanes *out)
{
    FOR_EACH_LINE(axis, first, stride) {
        lanes line[LINE];
        on_line(table, parity, in + first, stride, line);
        UNROLLED for (int i = 0, node = first; i < LINE; i++, node += stride)
            out[node] = add ? out[node] + line[i] : line[i];
    }
}

/* The table takes a line's values to its points and differentiates at those. The transposes follow. */
INLINE void integrate(const double *table, const double *weights, const lanes *metric, lanes *u)
{
    const double *values = table, *slopes = table + LINE_TABLE;
    const double *values_back = table + 2 * LINE_TABLE, *slopes_back = table + 3 * LINE_TABLE;
    UNROLLED for (int axis = 0; axis < DIM * !AT_NODES; axis++) along(axis, values, 1, 0, u, u);
    if (SLOPES) {
        lanes flux[PARTS][POINTS];
        UNROLLED for (int axis = 0; axis < PARTS * (ADVECTION >= 0); axis++)
            along(axis, slopes, -1, 0, u, flux[axis]);
        if (ADVECTION) carry(metric, weights, flux, u);
        else law(metric, weights, flux);
        UNROLLED for (int axis = 0; axis < PARTS * (ADVECTION <= 0); axis++)
            along(axis, slopes_back, -1, axis, flux[axis], u);
    } else {
        law(metric, weights, (lanes(*)[POINTS])u);
    }
    UNROLLED for (int axis = 0; axis < DIM * !AT_NODES; axis++) along(axis, values_back, 1, 0, u, u);
}

#endif
#elif CLASSES

enum { ORBITS = NODES / 4 };

/* From the four images of each node or point to the four classes, or back. */
INLINE void mix(int orbits, const lanes *in, lanes *out)
{
    for (int i = 0; i < orbits; i++) {
        const lanes a = in[i], b = in[orbits + i], c = in[2 * orbits + i], d = in[3 * orbits + i];
        out[i] = (a + b) + (c + d);
        out[orbits + i] = (a - b) + (c - d);
        out[2 * orbits + i] = (a + b) - (c + d);
        out[3 * orbits + i] = (a - b) - (c - d);
    }
}

#if PER_POINT

enum { PLACES = POINTS / 4 }; /* the orbits of points */

/* The slope along an axis takes the class `kind` of the nodes to kind ^ (axis + 1) of the points. */
INLINE void integrate(const double *table, const double *weights, const lanes *metric, lanes *u)
{
    const double(*slopes)[4][PLACES][ORBITS] = (const void *)table;
    lanes flux[3][POINTS];
    mix(ORBITS, u, u);
    for (int kind = 0; kind < 4; kind++)
        for (int axis = 0; axis < 3; axis++)
            UNROLLED for (int p = 0; p < PLACES; p++) {
                lanes sum = {0};
                UNROLLED for (int i = 0; i < ORBITS; i++)
                    sum += slopes[axis][kind][p][i] * u[kind * ORBITS + i];
                flux[axis][(kind ^ (axis + 1)) * PLACES + p] = sum;
            }
    for (int axis = 0; axis < 3; axis++) mix(PLACES, flux[axis], flux[axis]);
    law(metric, weights, flux);
    for (int axis = 0; axis < 3; axis++) mix(PLACES, flux[axis], flux[axis]);
    for (int kind = 0; kind < 4; kind++) {
        lanes sums[ORBITS] = {0};
        for (int axis = 0; axis < 3; axis++)
            UNROLLED for (int p = 0; p < PLACES; p++)
                UNROLLED for (int i = 0; i < ORBITS; i++)
                    sums[i] += slopes[axis][kind][p][i] * flux[axis][(kind ^ (axis + 1)) * PLACES + p];
        UNROLLED for (int i = 0; i < ORBITS; i++) u[kind * ORBITS + i] = sums[i];
    }
    mix(ORBITS, u, u);
}

#else

INLINE void integrate(const double *table, const double *weights, const lanes *metric, lanes *u)
{
    (void)weights; /* they are in the table */
    static const int partner[ENTRIES] = {0, 0, 0, 3, 2, 1};
    lanes split[NODES], result[NODES];
    mix(ORBITS, u, split);
    for (int kind = 0; kind < 4; kind++) {
        lanes sums[ORBITS] = {0};
        for (int entry = 0; entry < ENTRIES; entry++)
            UNROLLED for (int j = 0; j < ORBITS; j++, table += ORBITS) {
                const lanes scaled = metric[entry] * split[(kind ^ partner[entry]) * ORBITS + j];
                UNROLLED for (int i = 0; i < ORBITS; i++) sums[i] += table[i] * scaled;
            }
        UNROLLED for (int i = 0; i < ORBITS; i++) result[kind * ORBITS + i] = sums[i];
    }
    mix(ORBITS, result, u);
}

#endif
#else

enum { TOGETHER = 12 }; /* sums that are kept in registers */

INLINE void some_rows(int count, int rows, int columns, const double *table, const lanes *in,
                      lanes *out)
{
    lanes sums[TOGETHER];
    UNROLLED for (int i = 0; i < count; i++) sums[i] = table[i] * in[0];
    for (int j = 1; j < columns; j++)
        UNROLLED for (int i = 0; i < count; i++) sums[i] += table[j * rows + i] * in[j];
    UNROLLED for (int i = 0; i < count; i++) out[i] = sums[i];
}

/* out = table in, for a table that is stored column by column. */
INLINE void multiply(int rows, int columns, const double *table, const lanes *in, lanes *out)
{
    const int last = rows - rows % TOGETHER;
    for (int row = 0; row < last; row += TOGETHER)
        some_rows(TOGETHER, rows, columns, table + row, in, out + row);
    some_rows(rows - last, rows, columns, table + last, in, out + last);
}

#if ADVECTION

/* The table has the trial functions at all points, and then the test functions. */
INLINE void integrate(const double *table, const double *weights, const lanes *metric, lanes *u)
{
    enum { IN = (ADVECTION > 0 ? PARTS : 1) * POINTS, OUT = (PARTS + 1) * POINTS - IN };
    lanes flux[PARTS * POINTS], values[POINTS];
    multiply(IN, NODES, table, u, ADVECTION > 0 ? flux : values);
    carry(metric, weights, (lanes(*)[POINTS])flux, values);
    multiply(NODES, OUT, table + NODES * IN, ADVECTION > 0 ? values : flux, u);
}

#elif !SLOPES && !PER_POINT

/* The table is the mass matrix of the reference cell. */
INLINE void integrate(const double *table, const double *weights, const lanes *metric, lanes *u)
{
    (void)weights;
    lanes scaled[NODES];
    for (int node = 0; node < NODES; node++) scaled[node] = *metric * u[node];
    multiply(NODES, NODES, table, scaled, u);
}

#else

/* The table has the basis at all points, and then its transpose. */
INLINE void integrate(const double *table, const double *weights, const lanes *metric, lanes *u)
{
    lanes flux[PARTS * POINTS];
    multiply(PARTS * POINTS, NODES, table, u, flux);
    law(metric, weights, (lanes(*)[POINTS])flux);
    multiply(NODES, PARTS * POINTS, table + NODES * PARTS * POINTS, flux, u);
}

#endif
#endif

enum { METRICS = ENTRIES * (PER_POINT ? POINTS : 1), LINES = METRICS * LANES / 8 / NODES / 2 + 1 };

/* Asks for a node's share of half a batch's metrics. They are used in one burst, which would wait. */
INLINE void fetch(const lanes *half, int node)
{
    UNROLLED for (int line = 0; line < LINES * PER_POINT; line++)
        __builtin_prefetch((const double *)half + 8 * (node * LINES + line), 0, 2);
}

/* Swaps the blocks beside the diagonal, of one width after the other. */
INLINE void transpose(lanes square[LANES])
{
    UNROLLED for (int width = 1; width < LANES; width *= 2)
        UNROLLED for (int i = 0; i < LANES; i++) {
            if (i & width) continue;
            const lanes a = square[i], b = square[i + width];
            lanes low = {0}, high = {0};
            UNROLLED for (int lane = 0; lane < LANES; lane++) {
                low[lane] = lane & width ? b[lane - width] : a[lane];
                high[lane] = lane & width ? b[lane] : a[lane + width];
            }
            square[i] = low;
            square[i + width] = high;
        }
}

/* The nodes inside a large cell, or inside one of its faces, are neighbours in a vector. A run is
 * LANES such nodes in each cell of a batch. It moves in whole registers, and not number by number.
 *
 * A batch lists its number of runs; each run's nodes, and where it starts in each cell; then each
 * other node, and its place in each cell. `sorted` has each batch's nodes by their first place.
 * Returns the length of the list. */
int64_t find_runs(int64_t batches, const int32_t (*places)[NODES][LANES],
                  const int32_t (*sorted)[NODES], int32_t *list)
{
    int32_t *next = list;
    for (int64_t batch = 0; batch < batches; batch++) {
        const int32_t(*at)[LANES] = places[batch], *node = sorted[batch];
        int32_t *runs = next++, is_in_run[NODES] = {0};
        *runs = 0;
        for (int k = 0, length = 0; k < NODES; k++, length++) {
            for (int lane = 0; lane < LANES && length; lane++)
                if (at[node[k]][lane] != at[node[k - 1]][lane] + 1) length = 0;
            if (length < LANES - 1) continue;
            for (int i = k - length; i <= k; i++) is_in_run[*next++ = node[i]] = 1;
            for (int lane = 0; lane < LANES; lane++) *next++ = at[node[k - length]][lane];
            ++*runs;
            length = -1;
        }
        for (int k = 0; k < NODES; k++)
            for (int lane = -1; lane < LANES && !is_in_run[node[k]]; lane++)
                *next++ = lane < 0 ? node[k] : at[node[k]][lane];
    }
    return next - list;
}

INLINE void gather(const int32_t *list, double factor, const double *x, lanes *u, const lanes *soon)
{
    const int in_runs = RUNS ? *list++ * LANES : 0;
    for (int k = 0; k < in_runs; k += LANES, list += 2 * LANES) {
        lanes square[LANES];
        UNROLLED for (int i = 0; i < LANES; i++) square[i] = *(const unaligned *)(x + list[LANES + i]);
        transpose(square);
        UNROLLED for (int i = 0; i < LANES; i++) {
            u[list[i]] = factor * square[i];
            fetch(soon, k + i);
        }
    }
    for (int k = in_runs; k < NODES; k++, list += RUNS + LANES) {
        lanes gathered = {0};
        UNROLLED for (int lane = 0; lane < LANES; lane++) gathered[lane] = x[list[RUNS + lane]];
        u[RUNS ? *list : k] = factor * gathered;
        fetch(soon, k);
    }
}

/* Returns the list of the next batch. */
INLINE const int32_t *scatter(const int32_t *list, const lanes *u, double *y, const lanes *soon)
{
    const int in_runs = RUNS ? *list++ * LANES : 0;
    for (int k = 0; k < in_runs; k += LANES, list += 2 * LANES) {
        lanes square[LANES];
        UNROLLED for (int i = 0; i < LANES; i++) square[i] = u[list[i]];
        transpose(square);
        UNROLLED for (int i = 0; i < LANES; i++) {
            *(unaligned *)(y + list[LANES + i]) += square[i];
            fetch(soon, k + i);
        }
    }
    for (int k = in_runs; k < NODES; k++, list += RUNS + LANES) {
        const double *values = (const double *)(u + (RUNS ? *list : k));
        UNROLLED for (int lane = 0; lane < LANES; lane++) y[list[RUNS + lane]] += values[lane];
        fetch(soon, k);
    }
    return list;
}

/* A batch that is not full repeats a cell, with a metric of 0. The metrics must be aligned.
 *
 * With `reached`, y starts as 0 below its last entry. It is cleared up to reached[batch] just before
 * that batch, which spares it a trip to memory. */
void apply(int64_t batches, const int32_t *nodes, const double *metrics, const double *table,
           const double *weights, const int32_t *reached, double factor, const double *restrict x,
           double *restrict y)
{
    const lanes *metric = (const lanes *)metrics;
    int32_t cleared = 0;
    for (int64_t batch = 0; batch < batches; batch++) {
        lanes u[NODES];
        gather(nodes, factor, x, u, metric + METRICS / 2);
        if (reached && reached[batch] > cleared) {
            for (int32_t k = cleared; k < reached[batch]; k++) y[k] = 0;
            cleared = reached[batch];
            const int32_t soon = RUNS && batch + 1 < batches ? reached[batch + 1] : 0;
            for (int32_t k = cleared; k < soon; k += 8) __builtin_prefetch(x + k, 0, 2);
        }
        integrate(table, weights, metric, u);
        metric += METRICS;
        __asm__("" : "+r"(nodes)); /* or the compiler would keep all addresses on the stack */
        nodes = scatter(nodes, u, y, metric);
    }
}
