/* TLS for downey_dbctl.c, which alone includes this. It needs -DDOWNEY_TLS, and OpenSSL 3.
 *
 * OpenSSL reads and writes memory, and never the socket, since its writes can raise SIGPIPE. */

#ifndef DOWNEY_TLS_H
#define DOWNEY_TLS_H

#include <errno.h>
#include <stddef.h>
#include <sys/socket.h>

#include "downey_dbctl.h"

#ifndef DOWNEY_TLS

/* A program that asks for TLS must fail, and not go on in the clear. */
typedef void tls_trust, tls_session;
#define tls_trust_for(options) NULL
#define tls_begin(trust) NULL
#define tls_move(session, socket, bytes, count, sending) 0
#define tls_trouble(session) "downey_dbctl.c was compiled without -DDOWNEY_TLS"
#define tls_end(session) ((void)0)
#define tls_forget(trust) ((void)0)

#else

#include <openssl/err.h>
#include <openssl/ssl.h>
#include <openssl/x509v3.h>

typedef SSL_CTX tls_trust;
typedef SSL tls_session;
#define tls_end SSL_free
#define tls_forget SSL_CTX_free

/* Null if a file cannot be used. */
static tls_trust *tls_trust_for(const downey_options *options) {
    ERR_clear_error();
    SSL_CTX *trust = SSL_CTX_new(TLS_client_method());
    if (!trust) return NULL;
    X509_VERIFY_PARAM *name = SSL_CTX_get0_param(trust);
    SSL_CTX_set_verify(trust, SSL_VERIFY_PEER, NULL);
    int is_fit = options->host && SSL_CTX_set_min_proto_version(trust, TLS1_2_VERSION) &&
                 (X509_VERIFY_PARAM_set1_ip_asc(name, options->host) ||
                  X509_VERIFY_PARAM_set1_host(name, options->host, 0)) &&
                 SSL_CTX_load_verify_file(trust, options->tls_authority);
    if (is_fit && options->tls_certificate)
        is_fit = SSL_CTX_use_certificate_chain_file(trust, options->tls_certificate) &&
                 options->tls_key &&
                 SSL_CTX_use_PrivateKey_file(trust, options->tls_key, SSL_FILETYPE_PEM);
    if (is_fit) return trust;
    SSL_CTX_free(trust);
    return NULL;
}

/* The handshake takes place in the first move. */
static tls_session *tls_begin(tls_trust *trust) {
    SSL *session = SSL_new(trust);
    if (!session) return NULL;
    SSL_set_bio(session, BIO_new(BIO_s_mem()), BIO_new(BIO_s_mem()));
    SSL_set_connect_state(session);
    if (SSL_get_rbio(session) && SSL_get_wbio(session)) return session;
    SSL_free(session);
    return NULL;
}

static int tls_send_pending(tls_session *session, int socket) {
    char *bytes;
    for (long left = BIO_get_mem_data(SSL_get_wbio(session), &bytes); left > 0;) {
        ssize_t sent = send(socket, bytes, (size_t)left, MSG_NOSIGNAL);
        if (sent < 0 && errno != EINTR) return 0;
        if (sent > 0) bytes += sent, left -= sent;
    }
    return BIO_reset(SSL_get_wbio(session)) > 0;
}

/* Sends or receives some of `count` bytes, and says how many; 0 if the connection has failed. */
static ssize_t tls_move(tls_session *session, int socket, void *bytes, size_t count, int sending) {
    for (unsigned char arrived[16 << 10];;) {
        ERR_clear_error();
        int moved = sending ? SSL_write(session, bytes, (int)count)
                            : SSL_read(session, bytes, (int)count);
        int state = SSL_get_error(session, moved);
        if (!tls_send_pending(session, socket)) return 0;
        if (state != SSL_ERROR_WANT_READ) return moved > 0 ? moved : 0;
        ssize_t length = recv(socket, arrived, sizeof arrived, 0);
        if (length == 0 || (length < 0 && errno != EINTR)) return 0;
        if (length > 0 && BIO_write(SSL_get_rbio(session), arrived, (int)length) != length)
            return 0;
    }
}

/* Why TLS has just failed; null if it was only the connection. */
static const char *tls_trouble(const tls_session *session) {
    long verdict = session ? SSL_get_verify_result(session) : X509_V_OK;
    if (verdict != X509_V_OK) return X509_verify_cert_error_string(verdict);
    const char *reason = ERR_reason_error_string(ERR_peek_error());
    return reason || session ? reason : "check tls_authority, tls_certificate and tls_key";
}

#endif
#endif
