/* See hpcpf.h. Each rank connects to a socket of hpcpf's, which hands it some shared memory that has
 * no name. That holds an `order` and then the fields. A byte on the socket passes the turn. */
#ifndef _GNU_SOURCE
#define _GNU_SOURCE
#endif
#include "hpcpf.h"

#include <errno.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

enum { NAME_BYTES = 128 };

struct part {
    char name[NAME_BYTES];
    int64_t first, count, item_bytes;
};

struct parameter {
    char name[NAME_BYTES];
    double value;
    int64_t was_read;
};

struct order {
    int64_t steps, member, seed, parameters;
    double time;
};

static struct part *parts;
static void **arrays;
static int64_t *offsets, registered, room;
static char *shared;
static int channel = -1, has_ended;

static void fail(const char *problem, const char *detail) {
    fprintf(stderr, "hpcpf coupler: %s%s\n", problem, detail);
    exit(1);
}

static void *resized(void *old, size_t bytes) {
    void *memory = realloc(old, bytes ? bytes : 1);
    if (!memory) fail("out of memory", "");
    return memory;
}

static void put(const void *data, size_t bytes) {
    for (const char *rest = (const char *)data; bytes;) {
        ssize_t done = send(channel, rest, bytes, MSG_NOSIGNAL);
        if (done < 0 && errno == EINTR) continue;
        if (done < 0) fail("hpcpf has gone", "");
        rest += done;
        bytes -= (size_t)done;
    }
}

static void get(void *data, size_t bytes) {
    for (char *rest = (char *)data; bytes;) {
        ssize_t done = recv(channel, rest, bytes, 0);
        if (done < 0 && errno == EINTR) continue;
        if (done <= 0) fail("hpcpf has gone", "");
        rest += done;
        bytes -= (size_t)done;
    }
}

static void add_part(const char *name, void *values, long count, long first, size_t item_bytes) {
    if (channel >= 0 || has_ended) fail("register before the first hpcpf_sync: ", name);
    if (strlen(name) >= NAME_BYTES) fail("this name is too long: ", name);
    if (count < 0 || first < 0 || (count && !values)) fail("no array, or a negative size: ", name);
    if (registered == room) {
        room = 2 * room + 16;
        parts = (struct part *)resized(parts, (size_t)room * sizeof *parts);
        arrays = (void **)resized(arrays, (size_t)room * sizeof *arrays);
    }
    struct part *part = &parts[registered];
    memset(part, 0, sizeof *part);
    strcpy(part->name, name);
    part->first = first;
    part->count = count;
    part->item_bytes = (int64_t)item_bytes;
    arrays[registered++] = values;
}

void hpcpf_field(const char *name, double *values, long count) {
    add_part(name, values, count, 0, sizeof *values);
}

void hpcpf_field_float(const char *name, float *values, long count) {
    add_part(name, values, count, 0, sizeof *values);
}

void hpcpf_part(const char *name, double *values, long count, long first) {
    add_part(name, values, count, first, sizeof *values);
}

void hpcpf_part_float(const char *name, float *values, long count, long first) {
    add_part(name, values, count, first, sizeof *values);
}

/* How many ranks the program has by its launcher's account, or 0 if that does not say. */
static int64_t launched_ranks(void) {
    static const char *const sizes[] = {"OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"};
    for (int k = 0; k < 3; k++)
        if (getenv(sizes[k])) return atol(getenv(sizes[k]));
    return getenv("PMIX_RANK") || getenv("PMI_RANK") || getenv("PALS_RANKID") ? 0 : 1;
}

static void connect_to_hpcpf(void) {
    const char *name = getenv("HPCPF_COUPLER");
    struct sockaddr_un address;
    struct ucred peer;
    socklen_t peer_bytes = sizeof peer;
    if (!name || strlen(name) + 2 > sizeof address.sun_path)
        fail("this program must be started by hpcpf, with model.name = \"coupled\"", "");
    memset(&address, 0, sizeof address);
    address.sun_family = AF_UNIX;
    strcpy(address.sun_path + 1, name);
    socklen_t bytes = (socklen_t)(offsetof(struct sockaddr_un, sun_path) + 1 + strlen(name));
    channel = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    while (connect(channel, (struct sockaddr *)&address, bytes))
        if (errno != EINTR)
            fail("all ranks must run on the node of their hpcpf rank, and one cannot reach it: ",
                 strerror(errno));
    if (getsockopt(channel, SOL_SOCKET, SO_PEERCRED, &peer, &peer_bytes) || peer.uid != geteuid())
        fail("the socket belongs to another user", "");
}

static void map_shared_memory(void) {
    union {
        struct cmsghdr header;
        char bytes[CMSG_SPACE(sizeof(int))];
    } control;
    char turn;
    int file;
    struct iovec data = {&turn, 1};
    struct msghdr message;
    struct stat status;
    memset(&message, 0, sizeof message);
    message.msg_iov = &data;
    message.msg_iovlen = 1;
    message.msg_control = control.bytes;
    message.msg_controllen = sizeof control.bytes;
    ssize_t done;
    while ((done = recvmsg(channel, &message, 0)) < 0 && errno == EINTR) {
    }
    if (done != 1 || !CMSG_FIRSTHDR(&message)) fail("hpcpf has refused the fields", "");
    memcpy(&file, CMSG_DATA(CMSG_FIRSTHDR(&message)), sizeof file);
    if (fstat(file, &status)) fail("no shared memory: ", strerror(errno));
    shared = (char *)mmap(NULL, (size_t)status.st_size, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    if (shared == MAP_FAILED) fail("no shared memory: ", strerror(errno));
    close(file);
}

static void begin(void) {
    const int64_t greeting[] = {HPCPF_PROTOCOL, launched_ranks(), registered};
    connect_to_hpcpf();
    put(greeting, sizeof greeting);
    put(parts, (size_t)registered * sizeof *parts);
    map_shared_memory();
    offsets = (int64_t *)resized(NULL, (size_t)registered * sizeof *offsets);
    get(offsets, (size_t)registered * sizeof *offsets);
}

/* The shared memory has doubles. */
static void copy(int outward) {
    for (int64_t k = 0; k < registered; k++) {
        double *there = (double *)(void *)(shared + offsets[k]);
        float *single = (float *)arrays[k];
        size_t count = (size_t)parts[k].count;
        if (!count) continue;
        if (parts[k].item_bytes == sizeof(double))
            memcpy(outward ? there : arrays[k], outward ? arrays[k] : there, count * sizeof(double));
        else if (outward)
            for (size_t j = 0; j < count; j++) there[j] = single[j];
        else
            for (size_t j = 0; j < count; j++) single[j] = (float)there[j];
    }
}

static struct order *order(void) {
    if (!shared) fail("there is no member before the first hpcpf_sync", "");
    return (struct order *)(void *)shared;
}

long hpcpf_sync(void) {
    char turn = 0;
    if (has_ended) return 0;
    if (channel < 0) begin();
    copy(1);
    fflush(NULL);
    put(&turn, 1);
    get(&turn, 1);
    has_ended = !order()->steps;
    if (!has_ended) copy(0);
    return (long)order()->steps;
}

double hpcpf_time(void) { return order()->time; }

long hpcpf_member(void) { return (long)order()->member; }

long hpcpf_seed(void) { return (long)order()->seed; }

static struct parameter *find_parameter(const char *name) {
    struct parameter *each = (struct parameter *)(void *)(order() + 1);
    for (int64_t k = 0; k < order()->parameters; k++)
        if (!strcasecmp(each[k].name, name)) {
            each[k].was_read = 1;
            return &each[k];
        }
    return NULL;
}

double hpcpf_parameter(const char *name) {
    const struct parameter *found = find_parameter(name);
    if (!found) fail("add a table [parameters.NAME], or call hpcpf_parameter_or, for ", name);
    return found->value;
}

double hpcpf_parameter_or(const char *name, double usual) {
    const struct parameter *found = find_parameter(name);
    return found ? found->value : usual;
}
