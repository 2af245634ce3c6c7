/* A coupled program that misbehaves on request. It compiles as C and as C++.
 *
 *     coupled HOME [QUIRK]
 *
 * It is the Lorenz-96 of model.py, bit for bit. HOME/MEMBER.TIME, with the time in hundredths,
 * lists a letter for a fault of each try. The quirk `count` adds its index to each value instead.
 */
#include <math.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "hpcpf.h"

enum { N = 40 };
static const char *home, *quirk;

static int is(const char *name) { return !strcmp(quirk, name); }

static void slope(const double *u, double forcing, double *k) {
    for (int j = 0; j < N; j++)
        k[j] = (u[(j + 1) % N] - u[(j + N - 2) % N]) * u[(j + N - 1) % N] - u[j] + forcing;
}

static void step(double *u, double forcing) {
    double k[4][N], stage[N];
    slope(u, forcing, k[0]);
    for (int s = 1; s < 4; s++) {
        for (int j = 0; j < N; j++) stage[j] = u[j] + (s < 3 ? 0.5 : 1) * 0.05 * k[s - 1][j];
        slope(stage, forcing, k[s]);
    }
    for (int j = 0; j < N; j++) u[j] += 0.05 / 6 * (k[0][j] + 2 * k[1][j] + 2 * k[2][j] + k[3][j]);
}

static FILE *opened(const char *name, const char *mode) {
    char path[4200];
    snprintf(path, sizeof path, "%s/%s", home, name);
    return fopen(path, mode);
}

static int next_fault(void) {
    char name[64], rest[16] = "";
    snprintf(name, sizeof name, "%ld.%.0f", hpcpf_member(), 100 * hpcpf_time());
    FILE *file = opened(name, "r");
    if (!file) return 0;
    int fault = fgetc(file);
    if (!fgets(rest, sizeof rest, file)) rest[0] = 0;
    fclose(file);
    file = opened(name, "w");
    fputs(rest, file);
    fclose(file);
    return fault;
}

int main(int argc, char **argv) {
    static double u[N + 2], other[N], before, first;
    long calls = 0;
    home = argv[1];
    quirk = argc > 2 ? argv[2] : "";
    FILE *starts = opened("pids", "a");
    fprintf(starts, "%d\n", (int)getpid());
    fclose(starts);
    if (is("never")) return 0;
    if (is("count")) u[7] = -999;
    hpcpf_field(is("misnamed") ? "v" : "u", is("copy") ? other : u, N - is("short") + 2 * is("halo"));
    if (is("honest")) hpcpf_field("before", &before, 1);
    if (is("honest")) hpcpf_field("other", other, N);
    if (is("twice")) hpcpf_part("u", u, 3, 5);
    for (long steps; (steps = hpcpf_sync()); calls++) {
        int fault = next_fault();
        if (fault == 'c') return fputs("the sea boiled\n", stderr), 3;
        if (fault == 'e') return 0;
        if (fault == 's') raise(SIGKILL);
        if (fault == 'h') sleep(100);
        if (is("slow")) usleep(hpcpf_member() < 4 ? 60000 : 1000);
        if (is("count")) {
            if (u[7] != -999) return 4;
            for (int j = 0; j < N; j++) u[j] += j;
            continue;
        }
        double forcing = is("deaf") ? 8 : hpcpf_parameter_or("FORCING", 8);
        if (!calls) first = u[0];
        if (is("once")) forcing += 1e-3 * first;
        if (is("clock")) forcing += 1e-3 * (double)calls;
        if (is("memory") || is("honest")) forcing += 1e-3 * before;
        if (is("rounding")) forcing += 1e-13 * (double)calls;
        if (is("random")) forcing += 1e-9 * (double)hpcpf_seed() + hpcpf_time();
        while (steps--) step(u, forcing);
        before = u[0];
        if (fault == 'n') u[3] = NAN;
    }
    fclose(opened("ended", "w"));
    return 0;
}
