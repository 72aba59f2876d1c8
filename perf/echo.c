/* The least that a server can do for `downey load`: echo PORT [FILE]
 *
 * One thread answers each IMS Connect request on loopback with a fixed reply, as long as DEBCRED's.
 * A request costs one read, one write and a share of a poll, and only its length is looked at.
 *
 * With FILE, the replies to one poll wait for a write and a sync, which is a bare group commit. As
 * in Downey's log, the file is filled in advance and each batch takes whole blocks.
 */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <err.h>
#include <fcntl.h>
#include <netinet/tcp.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <unistd.h>

enum {
    MAX_EVENTS = 4096,
    MAX_REQUEST_BYTES = 1024,
    RECORD_BYTES = 512,
    BLOCK_BYTES = 4096,
    FILE_BYTES = 32 << 20,
};

static const char REPLY[] = "\0\0\0\x1c" "\0\x0c\0\0" "OK -1234" "\0\x0c\x10\x02" "*CSMOKY*";

struct client {
    int socket;
    size_t received;
    char request[MAX_REQUEST_BYTES];
};

static char batch[MAX_EVENTS * RECORD_BYTES];

static long checked(long result, const char *call) {
    if (result < 0) err(1, "%s", call);
    return result;
}

/* The listener has no client. */
static void watch(int poll, int socket, struct client *client) {
    struct epoll_event event = {.events = EPOLLIN | (client ? EPOLLET : 0), .data.ptr = client};
    checked(epoll_ctl(poll, EPOLL_CTL_ADD, socket, &event), "epoll_ctl");
}

static int listen_on(int port) {
    struct sockaddr_in address = {
        .sin_family = AF_INET, .sin_port = htons(port), .sin_addr = {htonl(INADDR_LOOPBACK)}};
    int listener = checked(socket(AF_INET, SOCK_STREAM, 0), "socket"), on = 1;
    checked(setsockopt(listener, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on), "setsockopt");
    checked(bind(listener, (struct sockaddr *)&address, sizeof address), "bind");
    checked(listen(listener, SOMAXCONN), "listen");
    return listener;
}

static void admit(int poll, int listener) {
    struct client *client = calloc(1, sizeof *client);
    if (!client) err(1, "calloc");
    client->socket = checked(accept4(listener, NULL, NULL, SOCK_NONBLOCK), "accept");
    watch(poll, client->socket, client);
}

/* Says whether a whole request has come. Frees a client that has gone, or has sent too much. */
static int receive(struct client *client) {
    size_t room = sizeof client->request - client->received;
    ssize_t count = recv(client->socket, client->request + client->received, room, 0);
    if (count <= 0 || (size_t)count == room) {
        close(client->socket);
        free(client);
        return 0;
    }
    client->received += count;
    uint32_t length;
    memcpy(&length, client->request, sizeof length);
    if (client->received < sizeof length || client->received < ntohl(length)) return 0;
    client->received = 0;
    return 1;
}

static void answer(const struct client *client) {
    send(client->socket, REPLY, sizeof REPLY - 1, MSG_NOSIGNAL);
}

/* Block by block, so that the page cache holds no larger pieces for a sync to write. */
static int create_log(const char *path) {
    int file = checked(open(path, O_WRONLY | O_CREAT | O_EXCL, 0600), path);
    for (off_t at = 0; at < FILE_BYTES; at += BLOCK_BYTES)
        checked(pwrite(file, batch, BLOCK_BYTES, at), "pwrite");
    checked(fsync(file), "fsync");
    return file;
}

static void commit(int file, int records) {
    static off_t end;
    size_t bytes = (records * RECORD_BYTES + BLOCK_BYTES - 1) / BLOCK_BYTES * BLOCK_BYTES;
    if (end + bytes > FILE_BYTES) end = 0;
    end += checked(pwrite(file, batch, bytes, end), "pwrite");
    checked(fdatasync(file), "fdatasync");
}

int main(int count, char **arguments) {
    if (count < 2 || count > 3) errx(2, "usage: echo PORT [FILE]");
    int file = count == 3 ? create_log(arguments[2]) : -1;
    int listener = listen_on(atoi(arguments[1])), poll = checked(epoll_create1(0), "epoll_create");
    watch(poll, listener, NULL);
    fputs("listening\n", stderr);
    for (;;) {
        static struct epoll_event events[MAX_EVENTS];
        static struct client *waiting[MAX_EVENTS];
        /* SIGSTOP makes this fail, which counts as no events. */
        int ready = epoll_wait(poll, events, MAX_EVENTS, -1), records = 0;
        for (int index = 0; index < ready; index++) {
            struct client *client = events[index].data.ptr;
            if (!client) {
                admit(poll, listener);
            } else if (!receive(client)) {
                continue;
            } else if (file < 0) {
                answer(client);
            } else {
                memcpy(batch + records * RECORD_BYTES, client->request, RECORD_BYTES);
                waiting[records++] = client;
            }
        }
        if (records) commit(file, records);
        for (int index = 0; index < records; index++) answer(waiting[index]);
    }
}
