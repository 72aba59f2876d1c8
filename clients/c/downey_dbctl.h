/* Downey's DBCTL client for C: database access and two-phase commit for an outside coordinator.
 *
 * Compile downey_dbctl.c with your program; it needs only POSIX. For TLS, add -DDOWNEY_TLS and link
 * with -lssl -lcrypto. docs/dbctl.md tells how to use it.
 *
 * Every function that returns an int returns DOWNEY_OK, one of the codes below, or the abend code
 * of a unit that was backed out. Calls block. A handle must be used by one thread at a time.
 */

#ifndef DOWNEY_DBCTL_H
#define DOWNEY_DBCTL_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

enum {
    DOWNEY_OK = 0,
    DOWNEY_DEADLOCK = 777,
    DOWNEY_DATA_UNAVAILABLE = 3303,
    DOWNEY_BAD_REQUEST = 5000,
    DOWNEY_UNKNOWN_PSB = 5001,
    DOWNEY_PSB_STOPPED = 5002,
    DOWNEY_ALREADY_SCHEDULED = 5003,
    DOWNEY_NOT_SCHEDULED = 5004,
    DOWNEY_NO_PCB = 5005,
    DOWNEY_DUPLICATE_TOKEN = 5006,
    DOWNEY_NO_THREAD = 5007,
    DOWNEY_NOT_ACTIVE = 5008,
    DOWNEY_NAME_IN_USE = 5009,
    /* The socket is of no more use. A unit that had voted is in doubt until you connect again. */
    DOWNEY_NO_CONNECTION = 5010,
    DOWNEY_WRONG_VERSION = 5011,
    DOWNEY_SETTLED = 5012,
    DOWNEY_NOT_AUTHORISED = 5013,
    /* The call was made, and the I/O area has only the start of what it returned. */
    DOWNEY_AREA_TOO_SMALL = 5100,
    DOWNEY_NO_MEMORY = 5101
};

typedef struct downey_connection downey_connection;
typedef struct downey_thread downey_thread;

typedef enum { DOWNEY_UNKNOWN, DOWNEY_COMMIT, DOWNEY_ABORT } downey_outcome;

/* Gives the outcome of an in-doubt unit from the coordinator's log. It must give DOWNEY_UNKNOWN for
 * a unit that one of the coordinator's tasks is still deciding. */
typedef downey_outcome (*downey_resolver)(void *context, uint64_t unit);

typedef struct {
    const char *host, *port; /* The system's listen.dbctl. */
    const char *name;        /* The coordinator's name. */
    const char *user;        /* May be null. */
    uint16_t min_threads, max_threads;
    unsigned timeout_s; /* The longest wait for an answer; 0 is no limit. */
    downey_resolver resolver;
    void *context;
    const char *secret; /* The user's password, ticket or token; null with security off. */
    /* PEM files. The first turns TLS on, and the others may be null. */
    const char *tls_authority, *tls_certificate, *tls_key;
} downey_options;

/* A database PCB, as IMS lays it out. The I/O PCB has its status at the same place. */
typedef struct {
    char dbd[8], level[2], status[2], procopt[4], reserved[4], segment[8];
    unsigned char key_length[4], segment_count[4]; /* Big-endian. */
    unsigned char key[];
} downey_pcb;

typedef struct {
    const void *bytes;
    size_t length;
} downey_ssa;

typedef struct {
    char psb[9];
    uint64_t scheduled_us; /* Since 1970, in UTC. */
    uint64_t elapsed_us, processor_us;
    uint32_t calls[9]; /* GU, GN, GNP, GHU, GHN, GHNP, ISRT, DLET, REPL. */
    uint32_t dedb_calls;
    uint64_t reads;
    uint32_t lock_waits;
    uint64_t lock_wait_us;
} downey_usage;

typedef struct {
    char system[9];
    uint64_t connected_us, taken_us; /* Since 1970, in UTC. */
    uint16_t min_threads, max_threads, peak_threads;
    uint64_t times_at_minimum, times_at_maximum, time_at_maximum_us, schedules;
} downey_statistics;

/* Why the calling thread's last call failed. */
const char *downey_message(void);

/* Signs on, and settles the coordinator's in-doubt units as its resolver says. */
int downey_connect(const downey_options *options, downey_connection **connection);
/* Settles them again: call it when a thread has been lost after its vote was asked for. */
int downey_resynchronise(downey_connection *connection);
/* Ends the connection and its threads, and frees it. statistics may be null. */
int downey_disconnect(downey_connection *connection, downey_statistics *statistics);

/* Opens a thread. Several of the coordinator's threads may call this at once. */
int downey_attach(const downey_connection *connection, downey_thread **thread);
/* Closes and frees it. A unit that has not voted is backed out. */
void downey_detach(downey_thread *thread);

/* Schedules a PSB. unit is the second half of the recovery token: use each number once. The PCB
 * list starts at the first database PCB; with_io_pcb puts the I/O and alternate PCBs before it. */
int downey_schedule(downey_thread *thread, const char *psb, uint64_t unit, int with_io_pcb);
/* A PCB by its place in that list, from 0, or by its name; null if there is none. It is valid, and
 * kept current, until the next schedule. */
const downey_pcb *downey_pcb_at(const downey_thread *thread, size_t place);
const downey_pcb *downey_pcb_named(const downey_thread *thread, const char *name);

/* Makes a DL/I call, whose status is then in the PCB. The area has room for size bytes. *length is
 * how many the call is given, and becomes how many it returned. */
int downey_call(downey_thread *thread, const char *function, const downey_pcb *pcb, void *area,
                size_t size, size_t *length, const downey_ssa *ssas, size_t ssa_count);

/* DOWNEY_OK is the vote to commit. After anything else the coordinator must abort. */
int downey_prepare(downey_thread *thread);
/* These end the scheduling. A commit without a vote takes one phase. usage may be null. */
int downey_commit(downey_thread *thread, downey_usage *usage);
int downey_abort(downey_thread *thread, downey_usage *usage);

/* Runs an operator command, and passes each line of its answer to show. */
int downey_command(downey_thread *thread, const char *command, uint32_t *return_code,
                   void (*show)(void *context, const char *line, size_t length), void *context);

#ifdef __cplusplus
}
#endif

#endif
