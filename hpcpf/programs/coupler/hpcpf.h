/* Couples a program to hpcpf in memory. Compile hpcpf.c with it, which needs only the C library.
 *
 *     hpcpf_field("temp", temp, count);
 *     for (long steps; (steps = hpcpf_sync());)
 *         advance(steps, hpcpf_time(), hpcpf_parameter("viscosity"));
 *
 * Call these from one thread. After an error they print a message and end the program.
 */
#ifndef HPCPF_H
#define HPCPF_H

#define HPCPF_PROTOCOL 1

#ifdef __cplusplus
extern "C" {
#endif

/* Register an array that is state, before the first hpcpf_sync. It must stay where it is. Its name
 * and the order of its values are those in the members' files. */
void hpcpf_field(const char *name, double *values, long count);
void hpcpf_field_float(const char *name, float *values, long count);

/* The same for `count` values of a field from its value `first`, counted from 0. A rank registers
 * its own part, with a call for each row if need be, and without its halo. */
void hpcpf_part(const char *name, double *values, long count, long first);
void hpcpf_part_float(const char *name, float *values, long count, long first);

/* Hands the arrays over, and fills them with the next member's state. Returns the number of steps
 * to take, or 0 at the end. Every rank that has registered anything calls it. */
long hpcpf_sync(void);

/* Of the member in hand: the model time from which it goes, its number (0 for a twin's truth), and
 * a seed from 1 to 2^31 - 1 for any random numbers of these steps. */
double hpcpf_time(void);
long hpcpf_member(void);
long hpcpf_seed(void);

/* Its value of [parameters.NAME]. The second gives `usual` if the experiment has no such table. */
double hpcpf_parameter(const char *name);
double hpcpf_parameter_or(const char *name, double usual);

#ifdef __cplusplus
}
#endif
#endif
