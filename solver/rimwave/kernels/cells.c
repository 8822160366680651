/* y += factor A x, cell by cell, with no matrix: gather, basis, law, basis transposed, scatter.
 *
 * Each lane of a vector holds another cell, so the arithmetic reads as if for one. cells.py defines
 *   LANES, DIM, NODES, POINTS   the sizes
 *   SLOPES                      1 for the form c grad u . grad phi, 0 for c u phi
 *   LINE                        the nodes along an edge of a quadrilateral or hexahedron, else 0
 *   AT_NODES                    1 if such a cell's quadrature points are its nodes
 *   PER_POINT                   1 if the geometry differs from point to point, else 0
 *   SQUARE                      1 if the metric is diagonal as well, and the same at all points
 *   CLASSES                     1 for the tetrahedra of symmetry.py
 */
#include <stdint.h>

typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8)));

#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 16")

enum { PARTS = SLOPES ? DIM : 1, ENTRIES = PARTS * (PARTS + 1) / 2 };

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

#if LINE

/* Multiplies each line of nodes along an axis by a table, or by its transpose, and by any scale. */
INLINE void along(int axis, const double *table, int transposed, const lanes *scale, int add,
                  const lanes *in, lanes *out)
{
    const int stride = axis == 0 ? 1 : axis == 1 ? LINE : LINE * LINE;
    for (int plane = 0; plane < NODES; plane += stride * LINE)
        for (int first = plane; first < plane + stride; first++) {
            lanes line[LINE];
            UNROLLED for (int j = 0; j < LINE; j++)
                line[j] = scale ? *scale * in[first + j * stride] : in[first + j * stride];
            UNROLLED for (int i = 0; i < LINE; i++) {
                lanes sum = add ? out[first + i * stride] : (lanes){0};
                UNROLLED for (int j = 0; j < LINE; j++)
                    sum += table[transposed ? j * LINE + i : i * LINE + j] * line[j];
                out[first + i * stride] = sum;
            }
        }
}

#if SQUARE

/* The axes do not mix, so the table is the stiffness of a line, over the weights of its rule. */
INLINE void integrate(const double *table, const double *weights, const lanes *metric, lanes *u)
{
    lanes sum[NODES];
    UNROLLED for (int axis = 0; axis < DIM; axis++)
        along(axis, table, 0, metric + axis, axis, u, sum);
    for (int node = 0; node < NODES; node++) u[node] = weights[node] * sum[node];
}

#else

/* The table takes a line's values to its points, and then differentiates at those. */
INLINE void integrate(const double *table, const double *weights, const lanes *metric, lanes *u)
{
    const double *values = table, *slopes = table + LINE * LINE;
    UNROLLED for (int axis = 0; axis < DIM * !AT_NODES; axis++) along(axis, values, 0, 0, 0, u, u);
    if (SLOPES) {
        lanes flux[PARTS][POINTS];
        UNROLLED for (int axis = 0; axis < PARTS; axis++) along(axis, slopes, 0, 0, 0, u, flux[axis]);
        law(metric, weights, flux);
        UNROLLED for (int axis = 0; axis < PARTS; axis++)
            along(axis, slopes, 1, 0, axis, flux[axis], u);
    } else {
        law(metric, weights, (lanes(*)[POINTS])u);
    }
    UNROLLED for (int axis = 0; axis < DIM * !AT_NODES; axis++) along(axis, values, 1, 0, 0, u, u);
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

#if !SLOPES && !PER_POINT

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

/* A batch that is not full repeats a cell, with a metric of 0.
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
        for (int node = 0; node < NODES; node++) {
            lanes gathered = {0};
            UNROLLED for (int lane = 0; lane < LANES; lane++)
                gathered[lane] = x[nodes[node * LANES + lane]];
            u[node] = factor * gathered;
            fetch(metric + METRICS / 2, node);
        }
        if (reached) {
            for (int32_t k = cleared; k < reached[batch]; k++) y[k] = 0;
            cleared = reached[batch];
        }
        integrate(table, weights, metric, u);
        metric += METRICS;
        for (int node = 0; node < NODES; node++) {
            UNROLLED for (int lane = 0; lane < LANES; lane++)
                y[nodes[node * LANES + lane]] += u[node][lane];
            fetch(metric, node);
        }
        nodes += NODES * LANES;
    }
}
