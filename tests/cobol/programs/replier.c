/* Replies in the way that a message names, and last with the statuses of those calls. */
#include <ims.h>
#include <string.h>

static char statuses[40];

static void reply(IO_PCB_TYPE *io, const char *text, unsigned flags) {
    char area[80];
    unsigned length = (unsigned)strlen(text);
    ims_put32(area, (length + 4) << 16 | flags);
    memcpy(area + 4, text, length);
    int status = ctdli("ISRT", io, area);
    char shown[3] = {status ? (char)(status >> 8) : '-', status ? (char)status : '-', 0};
    strcat(statuses, shown);
}

int main(void) {
    IO_PCB_TYPE *io = __pcblist[0];
    DB_PCB_TYPE *books = __pcblist[1];
    char message[80] = {0}, book[20] = "B001FIRST       ", way;
    if (ctdli("GU  ", io, message) != 0) return 0;
    way = message[10];
    ctdli("ISRT", books, book, "BOOK");
    ctdli("GHU", books, book, "BOOK");
    book[4] = way;
    if (way == 'B') ctdli("REPL", books, book);
    if (way == 'L') reply(io, "THIS IS TOO LONG FOR IT", 0);
    if (way == 'E') reply(io, "", 0);
    if (way == 'Z') reply(io, "FLAGGED", 1 << 8);
    reply(io, "ONE", 0);
    if (way == 'A') ctdli("REPL", books, book);
    if (way == 'R') ctdli("ROLB", io);
    if (way == 'Q') return 0;
    if (way == 'M') {
        reply(io, "TWO", 0);
        reply(io, "THREE", 0);
        ctdli("GU", books, book, "BOOK");
        reply(io, "FOUR", 0);
        ctdli("ROLB", io);
    }
    ctdli("GU", books, book, "BOOK");
    strncat(statuses, book + 4, 1);
    strcpy(message, statuses);
    reply(io, message, 0);
    return 0;
}
