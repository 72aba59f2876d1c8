/* Takes the C client through its calls, on the bank at the host and port that it is given. The
 * files for TLS may follow. */

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "downey_dbctl.h"

#define EXPECT(call, wanted)                                                              \
    do {                                                                                  \
        int got = (call);                                                                 \
        if (got != (wanted)) {                                                            \
            fprintf(stderr, "line %d gave %d: %s\n", __LINE__, got, downey_message());    \
            exit(1);                                                                      \
        }                                                                                 \
    } while (0)

static downey_outcome resolve(void *context, uint64_t unit) {
    (void)context;
    printf("asked about %d\n", (int)unit);
    return unit == 2 ? DOWNEY_COMMIT : DOWNEY_ABORT;
}

static void show(void *context, const char *line, size_t length) {
    fprintf(context, "%.*s\n", (int)length, line);
}

/* Sets the balance of an account to one digit. */
static void set_balance(downey_thread *thread, uint64_t unit, unsigned char account, int digit) {
    unsigned char ssa[] = "ACCOUNT (ID      = \0\0\0?)", area[100];
    const downey_ssa ssas[] = {{ssa, sizeof ssa - 1}};
    size_t length = 0;
    ssa[22] = account;
    EXPECT(downey_schedule(thread, "BANK", unit, unit % 2), DOWNEY_OK);
    const downey_pcb *accounts = downey_pcb_named(thread, "accounts");
    EXPECT(accounts == downey_pcb_at(thread, unit % 2), 1);
    EXPECT(downey_call(thread, "GU", accounts, area, 10, &length, ssas, 1), DOWNEY_AREA_TOO_SMALL);
    length = 0;
    EXPECT(downey_call(thread, "GHU", accounts, area, sizeof area, &length, ssas, 1), DOWNEY_OK);
    EXPECT(memcmp(accounts->status, "  A", 3) || memcmp(accounts->segment, "ACCOUNT ", 8), 0);
    EXPECT(accounts->key[3] == account && length == sizeof area, 1);
    area[11] = (unsigned char)(digit << 4 | 0xC);
    EXPECT(downey_call(thread, "REPL", accounts, area, sizeof area, &length, NULL, 0), DOWNEY_OK);
    EXPECT(memcmp(accounts->status, "  ", 2), 0);
}

int main(int count, char **arguments) {
    EXPECT(count >= 3, 1);
    const downey_options options = {.host = arguments[1], .port = arguments[2], .name = "TUXEDO",
                                    .max_threads = 2, .timeout_s = 120, .resolver = resolve,
                                    .tls_authority = arguments[3],
                                    .tls_certificate = count == 6 ? arguments[4] : NULL,
                                    .tls_key = count == 6 ? arguments[5] : NULL};
    downey_connection *connection;
    downey_thread *first, *second, *third;
    downey_usage usage;
    downey_statistics statistics;
    uint32_t return_code;

    EXPECT(downey_connect(&options, &connection), DOWNEY_OK);
    EXPECT(downey_attach(connection, &first), DOWNEY_OK);
    EXPECT(downey_attach(connection, &second), DOWNEY_OK);
    EXPECT(downey_attach(connection, &third), DOWNEY_NO_THREAD);
    EXPECT(downey_prepare(first), DOWNEY_NOT_SCHEDULED);
    EXPECT(downey_schedule(first, "NONE", 1, 0), DOWNEY_UNKNOWN_PSB);
    puts(downey_message());
    set_balance(first, 1, 1, 7);
    EXPECT(downey_schedule(first, "BANK", 9, 0), DOWNEY_ALREADY_SCHEDULED);
    EXPECT(downey_schedule(second, "BANK", 1, 0), DOWNEY_DUPLICATE_TOKEN);
    EXPECT(downey_prepare(first), DOWNEY_OK);
    EXPECT(downey_commit(first, &usage), DOWNEY_OK);
    printf("%s: GU %u, GHU %u, REPL %u\n", usage.psb, usage.calls[0], usage.calls[3], usage.calls[8]);
    set_balance(first, 4, 4, 4);
    EXPECT(downey_abort(first, NULL), DOWNEY_OK);

    set_balance(first, 2, 2, 8);
    set_balance(second, 3, 3, 9);
    EXPECT(downey_prepare(first) || downey_prepare(second), DOWNEY_OK);
    EXPECT(downey_disconnect(connection, &statistics), DOWNEY_OK);
    printf("%s: %d schedules, peak %d\n", statistics.system, (int)statistics.schedules,
           statistics.peak_threads);
    downey_detach(first);
    downey_detach(second);

    int code;
    do code = downey_connect(&options, &connection);
    while (code == DOWNEY_NAME_IN_USE);
    EXPECT(code, DOWNEY_OK);
    EXPECT(downey_attach(connection, &first), DOWNEY_OK);
    EXPECT(downey_command(first, "/DIS CCTL", &return_code, show, stdout), DOWNEY_OK);
    EXPECT((int)return_code, 0);
    downey_detach(first);
    return downey_disconnect(connection, NULL);
}
