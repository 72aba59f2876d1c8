/* Replaces the book B001 in the way that a message names, and replies with what it then sees. */
#include <ims.h>
#include <stdio.h>
#include <string.h>

int main(void) {
    IO_PCB_TYPE *io = __pcblist[0];
    DB_PCB_TYPE *books = __pcblist[1];
    char message[80] = {0}, book[20] = "B001FIRST       ", way;
    if (ctdli("GU  ", io, message) != 0) return 0;
    way = message[10];
    ctdli("ISRT", books, book, "BOOK");
    ctdli("GHU", books, book, "BOOK");
    if (way != 'S') memset(book + 4, way, 5);
    if (way == 'K') book[0] = 'X';
    if (way == 'D') ctdli("DLET", books, book);
    int status = ctdli("REPL", books, book);
    if (way == 'E') return 0;
    if (way == 'T') {
        book[4] = '2';
        status |= ctdli("REPL", books, book);
    }
    if (way == 'B' || way == 'D') ctdli("ROLB", io);
    ctdli("GU", books, book, "BOOK");
    int length = sprintf(message + 4, "%c%c %.9s", status ? status >> 8 : '-',
                         status ? status & 255 : '-', book);
    ims_put32(message, (unsigned)(length + 4) << 16);
    ctdli("ISRT", io, message);
    return 0;
}
