/* The protocol of docs/dbctl-protocol.md. Reading and writing a frame never fail by themselves: they
 * mark it as spoilt, which is looked at once, when the frame is sent or has been read. */

#define _POSIX_C_SOURCE 200809L

#include "downey_dbctl.h"

#include <errno.h>
#include <netdb.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>
#include <sys/socket.h>
#include <sys/time.h>
#include <unistd.h>

#include "downey_tls.h"

enum { VERSION = 1, EXTENSION = 0x44424354, SHARED_CALL = 1, IO_PCB = 0, NAME_BYTES = 8 };
enum { MAX_REQUEST_BYTES = 1 << 20, MAX_ANSWER_BYTES = 64 << 20 };
enum request {
    IDENTIFY, ATTACH, IN_DOUBT, RESOLVE, RESYNCHRONISED, STATISTICS, DISCONNECT,
    SCHEDULE, PREPARE, COMMIT, ABORT, COMMAND, SIGN_ON
};

/* A socket, and the frame that is being written or read. */
struct line {
    int socket; /* -1 once it has failed. */
    tls_session *tls;
    unsigned char *frame;
    size_t capacity, length, read;
    int spoilt; /* 0, or the code to return. */
};

struct downey_connection {
    struct line line;
    struct sockaddr_storage address;
    socklen_t address_length;
    unsigned timeout_s;
    tls_trust *trust;
    char name[NAME_BYTES + 1];
    uint64_t key;
    downey_resolver resolver;
    void *context;
};

struct pcb {
    uint32_t kind;
    uint64_t index;
    char name[NAME_BYTES + 1];
    downey_pcb *mask;
    size_t mask_bytes;
};

struct downey_thread {
    struct line line;
    struct pcb *pcbs;
    size_t pcb_count;
};

static _Thread_local char message[512];

const char *downey_message(void) { return message; }

static int fail(int code, const char *why) {
    snprintf(message, sizeof message, "%s", why);
    return code;
}

static int out_of_memory(void) { return fail(DOWNEY_NO_MEMORY, "there is no memory"); }

static int refuse_tls(const char *why) {
    snprintf(message, sizeof message, "no TLS with the system: %s", why);
    return DOWNEY_BAD_REQUEST;
}

static int hang_up(struct line *line, const char *why) {
    if (line->socket >= 0) close(line->socket);
    line->socket = -1;
    return fail(DOWNEY_NO_CONNECTION, why);
}

static void close_line(struct line *line) {
    if (line->socket >= 0) close(line->socket);
    tls_end(line->tls);
    free(line->frame);
}

/* Every socket is made here. */
static int open_line(struct line *line, const downey_connection *to) {
    const struct timeval patience = {.tv_sec = to->timeout_s};
    const int on = 1;
    line->socket = socket(to->address.ss_family, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (line->socket < 0 ||
        setsockopt(line->socket, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience) ||
        setsockopt(line->socket, SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof patience) ||
        setsockopt(line->socket, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on) ||
        connect(line->socket, (const struct sockaddr *)&to->address, to->address_length))
        return hang_up(line, "the system cannot be reached; is the address its listen.dbctl?");
    if (to->trust && !(line->tls = tls_begin(to->trust)))
        return hang_up(line, "there is no memory");
    return DOWNEY_OK;
}

static int make_room(struct line *line, size_t bytes) {
    if (bytes <= line->capacity) return 1;
    unsigned char *larger = realloc(line->frame, 2 * bytes);
    if (!larger) return 0;
    line->frame = larger;
    line->capacity = 2 * bytes;
    return 1;
}

static void put_raw(struct line *line, const void *bytes, size_t count) {
    if (line->spoilt || count == 0) return;
    if (count > MAX_REQUEST_BYTES - line->length) {
        line->spoilt = fail(DOWNEY_BAD_REQUEST, "a request has at most 1 MiB");
    } else if (!make_room(line, line->length + count)) {
        line->spoilt = out_of_memory();
    } else {
        memcpy(line->frame + line->length, bytes, count);
        line->length += count;
    }
}

static void big_endian(unsigned char *bytes, uint64_t number, size_t width) {
    for (; width > 0; number >>= 8) bytes[--width] = (unsigned char)number;
}

static void put_number(struct line *line, uint64_t number, size_t width) {
    unsigned char bytes[8];
    big_endian(bytes, number, width);
    put_raw(line, bytes, width);
}

static void put_bytes(struct line *line, const void *bytes, size_t count) {
    put_number(line, count, 8);
    put_raw(line, bytes, count);
}

static void put_text(struct line *line, const char *text) {
    put_bytes(line, text, text ? strlen(text) : 0);
}

static void begin_frame(struct line *line, uint32_t first_word) {
    line->length = 0;
    line->spoilt = 0;
    put_number(line, 0, 4);
    put_number(line, first_word, 4);
}

static void begin(struct line *line, enum request request) {
    begin_frame(line, EXTENSION);
    put_number(line, request, 4);
}

/* Null if the frame has fewer bytes left. */
static const unsigned char *take_raw(struct line *line, uint64_t count) {
    if (!line->spoilt && count > line->length - line->read)
        line->spoilt = hang_up(line, "the answer is not in DBCTL's protocol");
    if (line->spoilt) return NULL;
    line->read += count;
    return line->frame + line->read - count;
}

static uint64_t take_number(struct line *line, size_t width) {
    const unsigned char *bytes = take_raw(line, width);
    uint64_t number = 0;
    for (size_t at = 0; bytes && at < width; at++) number = number << 8 | bytes[at];
    return number;
}

static const unsigned char *take_bytes(struct line *line, size_t *count) {
    uint64_t length = take_number(line, 8);
    const unsigned char *bytes = take_raw(line, length);
    *count = bytes ? length : 0;
    return bytes;
}

static void take_name(struct line *line, char name[NAME_BYTES + 1]) {
    const unsigned char *padded = take_raw(line, NAME_BYTES);
    memset(name, 0, NAME_BYTES + 1);
    for (size_t at = 0; padded && at < NAME_BYTES && padded[at] != ' '; at++)
        name[at] = (char)padded[at];
}

static uint64_t take_microseconds(struct line *line) {
    uint64_t seconds = take_number(line, 8);
    return seconds * 1000000 + take_number(line, 4) / 1000;
}

static int move_bytes(struct line *line, size_t count, int sending) {
    for (size_t done = 0; done < count;) {
        unsigned char *next = line->frame + done;
        ssize_t moved = line->tls ? tls_move(line->tls, line->socket, next, count - done, sending)
                        : sending ? send(line->socket, next, count - done, MSG_NOSIGNAL)
                                  : recv(line->socket, next, count - done, 0);
        if (moved == 0 || (moved < 0 && errno != EINTR)) return 0;
        if (moved > 0) done += (size_t)moved;
    }
    line->length = count;
    line->read = 0;
    return 1;
}

/* Sends the frame and reads the answer, up to its value. */
static int ask(struct line *line) {
    static const char lost[] = "the connection is lost, or the system does not answer";
    if (line->spoilt) return line->spoilt;
    big_endian(line->frame, line->length - 4, 4);
    if (line->socket < 0 || !move_bytes(line, line->length, 1) || !move_bytes(line, 4, 0))
        return hang_up(line, lost);
    size_t length = take_number(line, 4);
    if (length > MAX_ANSWER_BYTES) return hang_up(line, "the answer is not in DBCTL's protocol");
    if (!make_room(line, length)) return hang_up(line, "there is no memory for the answer");
    if (!move_bytes(line, length, 0)) return hang_up(line, lost);
    if (take_number(line, 4) == 0) return line->spoilt;
    int code = (int)take_number(line, 2);
    const unsigned char *reason = take_bytes(line, &length);
    if (line->spoilt) return line->spoilt;
    snprintf(message, sizeof message, "%.*s", (int)length, (const char *)reason);
    return code;
}

int downey_resynchronise(downey_connection *connection) {
    struct line *line = &connection->line;
    begin(line, IN_DOUBT);
    int code = ask(line);
    if (code) return code;
    uint64_t count = take_number(line, 8);
    if (count > line->length / 8) return hang_up(line, "the answer is not in DBCTL's protocol");
    uint64_t *units = calloc(count + 1, sizeof *units);
    if (!units) return out_of_memory();
    for (size_t at = 0; at < count; at++) units[at] = take_number(line, 8);
    code = line->spoilt;
    for (size_t at = 0; !code && connection->resolver && at < count; at++) {
        downey_outcome outcome = connection->resolver(connection->context, units[at]);
        if (outcome != DOWNEY_COMMIT && outcome != DOWNEY_ABORT) continue;
        begin(line, RESOLVE);
        put_number(line, units[at], 8);
        put_number(line, outcome == DOWNEY_COMMIT, 1);
        code = ask(line);
    }
    free(units);
    if (code) return code;
    begin(line, RESYNCHRONISED);
    return ask(line);
}

static int reach(downey_connection *connection, const char *host, const char *port) {
    const struct addrinfo wanted = {.ai_socktype = SOCK_STREAM};
    struct addrinfo *found;
    int code = getaddrinfo(host, port, &wanted, &found);
    if (code) return fail(DOWNEY_NO_CONNECTION, gai_strerror(code));
    code = DOWNEY_NO_CONNECTION;
    for (const struct addrinfo *each = found; code && each; each = each->ai_next) {
        memcpy(&connection->address, each->ai_addr, each->ai_addrlen);
        connection->address_length = each->ai_addrlen;
        code = open_line(&connection->line, connection);
    }
    freeaddrinfo(found);
    return code;
}

static int sign_on(downey_connection *connection, const downey_options *options) {
    struct line *line = &connection->line;
    begin(line, options->secret ? SIGN_ON : IDENTIFY);
    put_number(line, VERSION, 4);
    put_text(line, options->name);
    put_text(line, options->user);
    put_number(line, options->min_threads, 2);
    put_number(line, options->max_threads, 2);
    put_number(line, 0, 4); /* This client sends nothing while it is idle. */
    if (options->secret) put_text(line, options->secret);
    int code = ask(line);
    if (code) return code;
    take_raw(line, NAME_BYTES);
    connection->key = take_number(line, 8);
    snprintf(connection->name, sizeof connection->name, "%s", options->name);
    return line->spoilt;
}

int downey_connect(const downey_options *options, downey_connection **result) {
    downey_connection *connection = calloc(1, sizeof *connection);
    *result = NULL;
    if (!connection) return out_of_memory();
    connection->line.socket = -1;
    connection->timeout_s = options->timeout_s;
    connection->resolver = options->resolver;
    connection->context = options->context;
    int code = DOWNEY_OK;
    if (options->tls_authority && !(connection->trust = tls_trust_for(options)))
        code = refuse_tls(tls_trouble(NULL));
    if (!code) code = reach(connection, options->host, options->port);
    if (!code) code = sign_on(connection, options);
    const char *trouble = connection->line.tls ? tls_trouble(connection->line.tls) : NULL;
    if (code == DOWNEY_NO_CONNECTION && trouble) code = refuse_tls(trouble);
    if (!code) code = downey_resynchronise(connection);
    if (code) {
        close_line(&connection->line);
        tls_forget(connection->trust);
        free(connection);
    } else {
        *result = connection;
    }
    return code;
}

int downey_disconnect(downey_connection *connection, downey_statistics *statistics) {
    if (!connection) return DOWNEY_OK;
    struct line *line = &connection->line;
    begin(line, DISCONNECT);
    int code = ask(line);
    if (!code && statistics) {
        take_name(line, statistics->system);
        statistics->connected_us = take_number(line, 8);
        statistics->taken_us = take_number(line, 8);
        statistics->min_threads = (uint16_t)take_number(line, 2);
        statistics->max_threads = (uint16_t)take_number(line, 2);
        statistics->peak_threads = (uint16_t)take_number(line, 2);
        statistics->times_at_minimum = take_number(line, 8);
        statistics->times_at_maximum = take_number(line, 8);
        statistics->time_at_maximum_us = take_microseconds(line);
        statistics->schedules = take_number(line, 8);
        code = line->spoilt;
    }
    close_line(line);
    tls_forget(connection->trust);
    free(connection);
    return code;
}

int downey_attach(const downey_connection *connection, downey_thread **result) {
    downey_thread *thread = calloc(1, sizeof *thread);
    *result = NULL;
    if (!thread) return out_of_memory();
    int code = open_line(&thread->line, connection);
    if (!code) {
        begin(&thread->line, ATTACH);
        put_number(&thread->line, VERSION, 4);
        put_text(&thread->line, connection->name);
        put_number(&thread->line, connection->key, 8);
        code = ask(&thread->line);
    }
    if (code) downey_detach(thread);
    else *result = thread;
    return code;
}

static void forget_pcbs(downey_thread *thread) {
    while (thread->pcb_count > 0) free(thread->pcbs[--thread->pcb_count].mask);
    free(thread->pcbs);
    thread->pcbs = NULL;
}

void downey_detach(downey_thread *thread) {
    if (!thread) return;
    forget_pcbs(thread);
    close_line(&thread->line);
    free(thread);
}

static void take_mask(struct line *line, struct pcb *pcb) {
    size_t length;
    const unsigned char *mask = take_bytes(line, &length);
    if (!pcb->mask) {
        pcb->mask_bytes = length > sizeof *pcb->mask ? length : sizeof *pcb->mask;
        pcb->mask = calloc(1, pcb->mask_bytes);
        if (!pcb->mask) line->spoilt = hang_up(line, "there is no memory for the PCBs");
    }
    if (mask && pcb->mask)
        memcpy(pcb->mask, mask, length < pcb->mask_bytes ? length : pcb->mask_bytes);
}

int downey_schedule(downey_thread *thread, const char *psb, uint64_t unit, int with_io_pcb) {
    struct line *line = &thread->line;
    begin(line, SCHEDULE);
    put_text(line, psb);
    put_number(line, unit, 8);
    put_number(line, with_io_pcb != 0, 1);
    int code = ask(line);
    if (code) return code;
    forget_pcbs(thread);
    uint64_t count = take_number(line, 8);
    thread->pcbs = count < line->length ? calloc(count + 1, sizeof *thread->pcbs) : NULL;
    if (!thread->pcbs) return hang_up(line, "there is no memory for the PCBs");
    while (!line->spoilt && thread->pcb_count < count) {
        struct pcb *pcb = &thread->pcbs[thread->pcb_count++];
        pcb->kind = (uint32_t)take_number(line, 4);
        if (pcb->kind != IO_PCB) pcb->index = take_number(line, 8);
        take_name(line, pcb->name);
        take_mask(line, pcb);
    }
    return line->spoilt;
}

const downey_pcb *downey_pcb_at(const downey_thread *thread, size_t place) {
    return place < thread->pcb_count ? thread->pcbs[place].mask : NULL;
}

const downey_pcb *downey_pcb_named(const downey_thread *thread, const char *name) {
    for (size_t place = 0; *name && place < thread->pcb_count; place++)
        if (strcasecmp(thread->pcbs[place].name, name) == 0) return thread->pcbs[place].mask;
    return NULL;
}

int downey_call(downey_thread *thread, const char *function, const downey_pcb *mask, void *area,
                size_t size, size_t *length, const downey_ssa *ssas, size_t ssa_count) {
    struct line *line = &thread->line;
    struct pcb *pcb = NULL;
    for (size_t place = 0; place < thread->pcb_count; place++)
        if (thread->pcbs[place].mask == mask) pcb = &thread->pcbs[place];
    if (!pcb) return fail(DOWNEY_BAD_REQUEST, "the PCB is not one of this scheduling's");
    if (*length > size) return fail(DOWNEY_BAD_REQUEST, "the length is more than the area's size");
    begin_frame(line, SHARED_CALL);
    put_number(line, pcb->kind, 4);
    if (pcb->kind != IO_PCB) put_number(line, pcb->index, 8);
    put_text(line, function);
    put_number(line, ssa_count, 8);
    for (size_t at = 0; at < ssa_count; at++) put_bytes(line, ssas[at].bytes, ssas[at].length);
    put_bytes(line, area, *length);
    int code = ask(line);
    if (code) return code;

    take_raw(line, 2); /* The mask has the status too. */
    const unsigned char *returned = take_bytes(line, length);
    if (returned && size > 0) memcpy(area, returned, *length < size ? *length : size);
    for (uint64_t further = take_number(line, 8); further > 0 && !line->spoilt; further--) {
        size_t skipped;
        take_number(line, 8);
        take_bytes(line, &skipped);
    }
    take_mask(line, pcb);
    if (!line->spoilt && *length > size)
        return fail(DOWNEY_AREA_TOO_SMALL, "the call returned more than the I/O area holds");
    return line->spoilt;
}

int downey_prepare(downey_thread *thread) {
    begin(&thread->line, PREPARE);
    return ask(&thread->line);
}

static int finish(struct line *line, enum request request, downey_usage *usage) {
    begin(line, request);
    int code = ask(line);
    if (code || !usage) return code;
    take_name(line, usage->psb);
    usage->scheduled_us = take_number(line, 8);
    usage->elapsed_us = take_microseconds(line);
    usage->processor_us = take_microseconds(line);
    for (size_t at = 0; at < 9; at++) usage->calls[at] = (uint32_t)take_number(line, 4);
    usage->dedb_calls = (uint32_t)take_number(line, 4);
    usage->reads = take_number(line, 8);
    usage->lock_waits = (uint32_t)take_number(line, 4);
    usage->lock_wait_us = take_microseconds(line);
    return line->spoilt;
}

int downey_commit(downey_thread *thread, downey_usage *usage) {
    return finish(&thread->line, COMMIT, usage);
}

int downey_abort(downey_thread *thread, downey_usage *usage) {
    return finish(&thread->line, ABORT, usage);
}

int downey_command(downey_thread *thread, const char *command, uint32_t *return_code,
                   void (*show)(void *context, const char *line, size_t length), void *context) {
    struct line *line = &thread->line;
    begin(line, COMMAND);
    put_text(line, command);
    int code = ask(line);
    if (code) return code;
    *return_code = (uint32_t)take_number(line, 4);
    for (uint64_t left = take_number(line, 8); left > 0 && !line->spoilt; left--) {
        size_t length;
        const unsigned char *text = take_bytes(line, &length);
        if (text && show) show(context, (const char *)text, length);
    }
    return line->spoilt;
}
