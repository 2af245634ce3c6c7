/* A model for benchmarks, which changes its first value and otherwise sleeps.
 *
 *   idle COUNT SECONDS SPREAD            coupled
 *   idle COUNT SECONDS SPREAD SEED FILE  once, on the values at the end of a classic NetCDF file
 *
 * A forecast takes SECONDS times a lognormal factor with that SPREAD, and appends its start and its
 * length to the file that the variable IDLE_TIMES names.
 */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include "hpcpf.h"

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
}

static void forecast(double seconds, double spread, long seed) {
    srand48(seed);
    drand48(); /* the first follows the seed too closely */
    double normal = sqrt(-2 * log(1 - drand48())) * cos(2 * M_PI * drand48()), start = now();
    double length = seconds * pow(spread, normal);
    struct timespec rest = {(time_t)length, (long)(1e9 * fmod(length, 1))};
    if (length > 0) nanosleep(&rest, NULL);
    if (getenv("IDLE_TIMES")) {
        length = now() - start;
        FILE *times = fopen(getenv("IDLE_TIMES"), "a");
        fprintf(times, "%.6f %.6f\n", start, length);
        fclose(times);
    }
}

int main(int argc, char **argv) {
    long count = atol(argv[1]);
    double *u = calloc(count, sizeof *u);
    if (argc == 6) {
        FILE *file = fopen(argv[5], "r+b");
        fseek(file, -8 * count, SEEK_END);
        if (fread(u, 8, count, file) != (size_t)count) return 1;
        forecast(atof(argv[2]), atof(argv[3]), atol(argv[4]));
        ((unsigned char *)u)[7]++; /* its last digit, in the file's order of bytes */
        fseek(file, -8 * count, SEEK_END);
        fwrite(u, 8, count, file);
        return fclose(file);
    }
    hpcpf_field("u", u, count);
    while (hpcpf_sync()) {
        forecast(atof(argv[2]), atof(argv[3]), hpcpf_seed());
        u[0] += 1;
    }
    return 0;
}
