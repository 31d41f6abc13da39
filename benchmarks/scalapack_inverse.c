/* Time ScaLAPACK's pdgetrf and pdgetri on a 1 x P grid: scalapack_inverse ORDER BLOCK.
 * Prints the seconds, and the largest error of X (A v) = v. Dealing the matrix out is not timed. */
#include <math.h>
#include <mpi.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

void Cblacs_get(int, int, int *), Cblacs_gridinit(int *, const char *, int, int);
int numroc_(int *, int *, int *, int *, int *);
void descinit_(int *, int *, int *, int *, int *, int *, int *, int *, int *, int *);
void pdgetrf_(int *, int *, double *, int *, int *, int *, int *, int *);
void pdgetri_(int *, double *, int *, int *, int *, int *, double *, int *, int *, int *, int *);

static void multiply(const double *part, int n, int block, int columns, int rank, int ranks, double *v) {
  double *sum = calloc(n, sizeof *sum);
  for (int j = 0; j < columns; j++) {
    double weight = v[(j / block * ranks + rank) * block + j % block];
    for (int i = 0; i < n; i++) sum[i] += part[(size_t)j * n + i] * weight;
  }
  MPI_Allreduce(sum, v, n, MPI_DOUBLE, MPI_SUM, MPI_COMM_WORLD);
  free(sum);
}

int main(int argc, char **argv) {
  int rank, ranks, context, info, zero = 0, one = 1, query = -1, layout[9], integers;
  MPI_Init(&argc, &argv);
  MPI_Comm_rank(MPI_COMM_WORLD, &rank);
  MPI_Comm_size(MPI_COMM_WORLD, &ranks);
  int n = atoi(argv[1]), block = atoi(argv[2]);
  Cblacs_get(0, 0, &context);
  Cblacs_gridinit(&context, "R", 1, ranks);
  int columns = numroc_(&n, &block, &rank, &zero, &ranks);
  descinit_(layout, &n, &n, &block, &block, &zero, &zero, &context, &n, &info);
  size_t count = (size_t)n * columns;
  double *part = malloc(count * sizeof *part), *v = malloc(n * sizeof *v), size;
  int *pivots = malloc((n + block) * sizeof *pivots);
  srand48(rank + 1);
  for (size_t k = 0; k < count; k++) part[k] = drand48() - 0.5;
  for (int i = 0; i < n; i++) v[i] = sin(i);
  multiply(part, n, block, columns, rank, ranks, v);

  double start = MPI_Wtime();
  pdgetrf_(&n, &n, part, &one, &one, layout, pivots, &info);
  pdgetri_(&n, part, &one, &one, layout, pivots, &size, &query, &integers, &query, &info);
  int reals = (int)size;
  double *work = malloc(reals * sizeof *work);
  int *indices = malloc(integers * sizeof *indices);
  pdgetri_(&n, part, &one, &one, layout, pivots, work, &reals, indices, &integers, &info);
  MPI_Barrier(MPI_COMM_WORLD);
  double seconds = MPI_Wtime() - start, error = 0;

  multiply(part, n, block, columns, rank, ranks, v);
  for (int i = 0; i < n; i++)
    if (!(fabs(v[i] - sin(i)) <= error)) error = fabs(v[i] - sin(i));
  if (rank == 0) printf("%g %g\n", seconds, error);
  return MPI_Finalize();
}
