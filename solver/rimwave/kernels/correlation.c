/* Sums of products of two fields, or of their slopes, at each point of each cell.
   The lanes of a vector hold PAIRS pairs of fields, so that the tables are read once for all. */
#include <stdint.h>

#define PAIRS 8
typedef double lanes __attribute__((vector_size(8 * PAIRS)));

/* A CSR matrix from a cell's nodes to its points, with `parts` rows for each point. */
typedef struct {
    int64_t parts;
    const int32_t *starts, *columns;
    const double *entries;
    const int32_t *places; /* of each cell's nodes in the fields */
    const double *fields[PAIRS];
} side;

static inline void gather(const side *s, int64_t cell, int64_t nodes, lanes *nodal)
{
    for (int64_t n = 0; n < nodes; n++)
        for (int lane = 0; lane < PAIRS; lane++)
            nodal[n][lane] = s->fields[lane][s->places[cell * nodes + n]];
}

static inline void at_point(const side *s, int64_t point, const lanes *nodal, lanes *values)
{
    for (int64_t part = 0, row = point * s->parts; part < s->parts; part++, row++) {
        lanes sum = {0};
        for (int32_t k = s->starts[row]; k < s->starts[row + 1]; k++)
            sum += s->entries[k] * nodal[s->columns[k]];
        values[part] = sum;
    }
}

/* sums[cell][point][a][b] += Σ weights × (part a of the left) × (part b of the right). */
void correlate(int64_t cells, int64_t nodes, int64_t points, const void *left_side,
               const void *right_side, const double *weights, double *restrict sums)
{
    const side *left = left_side, *right = right_side;
    lanes left_nodal[nodes], right_nodal[nodes], x[3], y[3], weight;
    for (int lane = 0; lane < PAIRS; lane++) weight[lane] = weights[lane];
    for (int64_t cell = 0; cell < cells; cell++) {
        gather(left, cell, nodes, left_nodal);
        gather(right, cell, nodes, right_nodal);
        for (int64_t point = 0; point < points; point++) {
            at_point(left, point, left_nodal, x);
            at_point(right, point, right_nodal, y);
            for (int64_t a = 0; a < left->parts; a++)
                for (int64_t b = 0; b < right->parts; b++) {
                    const lanes p = weight * x[a] * y[b];
                    *sums++ += ((p[0] + p[1]) + (p[2] + p[3])) + ((p[4] + p[5]) + (p[6] + p[7]));
                }
        }
    }
}
