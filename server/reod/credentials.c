#include "server/reod/credentials.h"

#include "mgmt/common/state_dir.h"
#include "mgmt/problems.h"
#include "server/log.h"

#include <openssl/ssl.h>
#include <stdio.h>

static int load_first(struct certificate *certificate, struct error *err)
{
    return certificate->cert_file ? certificate_load(certificate, &certificate->tls, err) : 0;
}

int credentials_open(struct credentials *credentials, const struct config *config, struct state *state,
                     struct stored_keyring *keyring, struct error *err)
{
    *credentials =
        (struct credentials){.state = state, .keyring = keyring, .api.user = "the API", .nbd.user = "NBD"};
    credentials->api.certificate =
        (struct certificate){.cert_file = config->tls_cert, .key_file = config->tls_key};
    if (config->nbd_address_count)
        credentials->nbd.certificate = (struct certificate){.cert_file = config->nbd_tls_cert,
                                                            .key_file = config->nbd_tls_key,
                                                            .ca_file = config->nbd_tls_ca};
    int status = load_first(&credentials->api.certificate, err);
    return status ? status : load_first(&credentials->nbd.certificate, err);
}

int credentials_write_pin(const struct credentials *credentials, struct error *err)
{
    char pin[CERTIFICATE_PIN_BYTES];
    const SSL_CTX *tls = credentials->api.certificate.tls;
    return state_write(credentials->state, STATE_API_PIN, tls ? certificate_pin(tls, pin) : NULL, err);
}

/* So that there is no moment at which the file lacks the key in use. */
static int pin_both(const struct credentials *credentials, const SSL_CTX *next, struct error *err)
{
    char pins[2][CERTIFICATE_PIN_BYTES], both[sizeof pins];
    snprintf(both, sizeof both, "%s;%s", certificate_pin(credentials->api.certificate.tls, pins[0]),
             certificate_pin(next, pins[1]));
    return state_write(credentials->state, STATE_API_PIN, both, err);
}

/* After a failure it tries each time, since the cause may lie elsewhere than in the files. */
static void follow_certificate(struct credentials *credentials, struct watched_certificate *watched)
{
    struct certificate *certificate = &watched->certificate;
    bool changed = certificate->tls && certificate_is_outdated(certificate);
    if (!changed && !watched->failure.code)
        return;
    bool pinned = watched == &credentials->api;
    struct error err = {0};
    SSL_CTX *next = NULL;
    int status = certificate_load(certificate, &next, &err);
    if (!status && pinned)
        status = pin_both(credentials, next, &err);
    if (status) {
        SSL_CTX_free(next);
        error_context(&err, "%s keeps its old certificate", watched->user);
        if (changed)
            log_error(&err);
        watched->failure = err;
        return;
    }
    SSL_CTX_free(certificate->tls);
    certificate->tls = next;
    watched->failure = (struct error){0};
    if (pinned && credentials_write_pin(credentials, &err) != 0)
        log_error(&err);
    log_line("%s now uses the certificate in %s", watched->user, certificate->cert_file);
}

void credentials_follow(struct credentials *credentials)
{
    follow_certificate(credentials, &credentials->api);
    follow_certificate(credentials, &credentials->nbd);
    keyring_follow_keys(credentials->keyring);
}

static void add_problem(json_t *problems, const char *subject, const struct error *err)
{
    if (err->code)
        problem_add(problems, PROBLEM_CREDENTIALS, subject, json_text(err->message), json_text(err->next));
}

void credentials_add_problems(const struct credentials *credentials, json_t *problems)
{
    struct error seals = {0};
    keyring_check_seals(credentials->keyring, &seals);
    add_problem(problems, "api", &credentials->api.failure);
    add_problem(problems, "nbd", &credentials->nbd.failure);
    add_problem(problems, "key-file", &credentials->keyring->files.failure);
    add_problem(problems, "seals", &seals);
}

void credentials_close(struct credentials *credentials)
{
    SSL_CTX_free(credentials->api.certificate.tls);
    SSL_CTX_free(credentials->nbd.certificate.tls);
}
