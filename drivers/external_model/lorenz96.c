/* Lorenz-96 as a separate program that knows nothing of hpcpf. Its state is a NetCDF file.
 *
 *   lorenz96 start FILE SEED                a state on the attractor, disturbed according to SEED
 *   lorenz96 advance FILE STEPS [FORCING]   steps the file forward, in place
 *   lorenz96 observe FILE SEED              prints noisy observations, with the true values
 */
#include <math.h>
#include <netcdf.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define N 40
#define DT 0.05

static const char *path;
static double forcing = 8;

static void check(int status) {
    if (status != NC_NOERR) {
        fprintf(stderr, "lorenz96: %s: %s\n", path, nc_strerror(status));
        exit(1);
    }
}

static double normal(void) {
    double radius = sqrt(-2 * log(1 - drand48()));
    return radius * cos(2 * M_PI * drand48());
}

static void advance(double *u, int steps) {
    static const double weight[] = {1 / 6.0, 1 / 3.0, 1 / 3.0, 1 / 6.0}, ahead[] = {0.5, 0.5, 1, 0};
    double start[N], stage[N], slope[N];
    while (steps-- > 0) {
        memcpy(start, u, sizeof start);
        memcpy(stage, u, sizeof stage);
        for (int k = 0; k < 4; k++) {
            for (int j = 0; j < N; j++)
                slope[j] = (stage[(j + 1) % N] - stage[(j + N - 2) % N]) * stage[(j + N - 1) % N] -
                           stage[j] + forcing;
            for (int j = 0; j < N; j++) {
                u[j] += weight[k] * DT * slope[j];
                stage[j] = start[j] + ahead[k] * DT * slope[j];
            }
        }
    }
}

int main(int argc, char **argv) {
    double u[N] = {1};
    int file, dimension, variable;
    if (argc != 4 && argc != 5) {
        fprintf(stderr, "usage: lorenz96 start|advance|observe FILE NUMBER [FORCING]\n");
        return 2;
    }
    path = argv[2];
    if (argc == 5) forcing = atof(argv[4]);
    srand48(atol(argv[3]));
    if (strcmp(argv[1], "start") == 0) {
        advance(u, 1000);
        for (int j = 0; j < N; j++) u[j] += normal();
        check(nc_create(path, NC_CLOBBER, &file));
        check(nc_def_dim(file, "x", N, &dimension));
        check(nc_def_var(file, "u", NC_DOUBLE, 1, &dimension, &variable));
        check(nc_enddef(file));
    } else {
        check(nc_open(path, NC_WRITE, &file));
        check(nc_inq_varid(file, "u", &variable));
        check(nc_get_var_double(file, variable, u));
    }
    if (strcmp(argv[1], "advance") == 0) advance(u, atoi(argv[3]));
    if (strcmp(argv[1], "observe") == 0) {
        puts("x,value,error_std,truth");
        for (int j = 0; j < N; j += 2) printf("%d,%.6f,0.5,%.6f\n", j, u[j] + 0.5 * normal(), u[j]);
    }
    check(nc_put_var_double(file, variable, u));
    check(nc_close(file));
    return 0;
}
