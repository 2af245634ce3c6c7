/* The plume's MPI and NetCDF. They are in C, since not every build of those has a Fortran interface. */
#include <mpi.h>
#include <netcdf.h>
#include <stdio.h>

static int rank, ranks;

void start_ranks(int *own, int *count) {
    MPI_Init(NULL, NULL);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    MPI_Comm_size(MPI_COMM_WORLD, &ranks);
    *own = rank;
    *count = ranks;
}

void end_ranks(void) { MPI_Finalize(); }

void swap_halo(float *c, int nx, int rows) {
    int north = (rank + 1) % ranks, south = (rank + ranks - 1) % ranks;
    MPI_Sendrecv(c + rows * nx, nx, MPI_FLOAT, north, 0, c, nx, MPI_FLOAT, south, 0, MPI_COMM_WORLD,
                 MPI_STATUS_IGNORE);
    MPI_Sendrecv(c + nx, nx, MPI_FLOAT, south, 1, c + (rows + 1) * nx, nx, MPI_FLOAT, north, 1,
                 MPI_COMM_WORLD, MPI_STATUS_IGNORE);
}

static void check(int status) {
    if (status != NC_NOERR) {
        fprintf(stderr, "plume: %s\n", nc_strerror(status));
        MPI_Abort(MPI_COMM_WORLD, 1);
    }
}

/* The ranks take turns to read ('r'), write ('w') or create ('c') their rows. */
void use_file(const char *path, char action, float *c, int nx, int ny, int first, int rows) {
    const size_t start[] = {first, 0}, count[] = {rows, nx};
    int file, dimensions[2], variable;
    for (int turn = 0; turn < ranks; turn++) {
        MPI_Barrier(MPI_COMM_WORLD);
        if (turn != rank) continue;
        if (action == 'c' && rank == 0) {
            check(nc_create(path, NC_CLOBBER, &file));
            check(nc_def_dim(file, "y", ny, &dimensions[0]));
            check(nc_def_dim(file, "x", nx, &dimensions[1]));
            check(nc_def_var(file, "c", NC_FLOAT, 2, dimensions, &variable));
            check(nc_close(file));
        }
        check(nc_open(path, action == 'r' ? NC_NOWRITE : NC_WRITE, &file));
        check(nc_inq_varid(file, "c", &variable));
        check(action == 'r' ? nc_get_vara_float(file, variable, start, count, c)
                            : nc_put_vara_float(file, variable, start, count, c));
        check(nc_close(file));
    }
}
