/*
 * A login is made only when etcd asks for one. That covers a token that has expired, a change of users or
 * roles, and authentication being turned on or off under a running gateway. etcd checks the token before it
 * acts, so the refused request can be repeated. Leases belong to no token, and outlive it.
 */
#include "server/cluster/etcd_login.h"

#include "mgmt/common/json.h"
#include "mgmt/common/text.h"
#include "reo/base/turnstile.h"
#include "server/cluster/etcd_http.h"

#include <ctype.h>

#define PASSWORD_FILE_BYTES_MAX 4096
#define LOGINS_MAX 2 /* for one request: roles may change again between a login and its use */
/* Each attempt costs etcd a bcrypt hash. */
#define REFUSAL_MEMORY SECOND

struct etcd_login {
    struct etcd etcd;
    struct etcd_http *http;
    struct sched *sched;
    const char *user, *password_file;
    json_t *token; /* NULL while there is none */
    struct turnstile logging_in;
    struct error refusal; /* of the last login */
    uint64_t next_login;
};

/* Only the line's end is dropped, since blanks may be part of a password. */
static int read_password(const char *path, json_t **password, struct error *err)
{
    char *text;
    int status = text_file_read(path, PASSWORD_FILE_BYTES_MAX, &text, err);
    if (!status) {
        size_t length = strcspn(text, "\r\n");
        bool one_line = length && !text[length + strspn(text + length, "\r\n")];
        *password = one_line ? json_stringn(text, length) : NULL;
        status = *password ? 0 : error_set(err, EINVAL, "%s should hold one line of UTF-8 text", path);
        free(text);
    }
    if (!status)
        return 0;
    error_context(err, "--etcd-password-file");
    error_next(err, "put the password of --etcd-user there, and let reod's user read it");
    return EACCES;
}

static bool fits_in_header(const char *token)
{
    const char *end = token;
    while (isgraph((unsigned char)*end))
        end++;
    return end > token && !*end;
}

/* The file is read each time, so a new password needs no restart. */
static int ask_for_token(struct etcd_login *login, struct error *err)
{
    json_t *password, *reply;
    int status = read_password(login->password_file, &password, err);
    if (status)
        return status;
    json_t *body = json_pack("{so so}", "name", json_text(login->user), "password", password);
    struct etcd_request request = {.path = "auth/authenticate", .body = body, .timeout = ETCD_CHANGE_TIMEOUT};
    status = etcd_http_post(login->http, &request, &reply, err);
    json_decref(body);
    if (status == ETCD_WRONG_PASSWORD) {
        error_format(err, EACCES, "etcd does not accept the user %s with the password in %s", login->user,
                     login->password_file);
        error_next(err, "correct --etcd-user, or the file, which is read again by itself");
        return EACCES;
    }
    if (status)
        return status == ETCD_HAS_NO_USERS ? 0 : status;
    if (fits_in_header(field_text(reply, "token")))
        login->token = json_incref(json_object_get(reply, "token"));
    json_decref(reply);
    return login->token ? 0 : error_set(err, EAGAIN, "etcd gave no token");
}

static int log_in(struct etcd_login *login, struct error *err)
{
    if (!login->user) {
        error_format(err, EACCES, "etcd asks for a user and a password");
        error_next(err, "start reod with --etcd-user and --etcd-password-file");
        return EACCES;
    }
    turnstile_enter(&login->logging_in);
    if (!login->token && sched_now(login->sched) >= login->next_login) {
        struct error refusal = {0};
        refusal.code = ask_for_token(login, &refusal);
        login->refusal = refusal;
        login->next_login = refusal.code == EACCES ? sched_now(login->sched) + REFUSAL_MEMORY : 0;
    }
    if (login->refusal.code && err)
        *err = login->refusal;
    turnstile_leave(&login->logging_in);
    return login->refusal.code;
}

/*
 * Silence costs the token too. etcd answers only once its log has reached the index in a token, which a
 * cluster that was set up afresh may not do for months.
 */
static int post_with_token(struct etcd_login *login, struct etcd_request *request, json_t **reply,
                           struct error *err)
{
    json_t *token = json_incref(login->token);
    request->token = json_string_value(token);
    int status = etcd_http_post(login->http, request, reply, err);
    if ((status == ETCD_WANTS_LOGIN || status == EAGAIN) && token == login->token) {
        json_decref(login->token);
        login->token = NULL;
    }
    json_decref(token);
    return status;
}

static int post(struct etcd *etcd, const char *path, const json_t *body, uint64_t timeout, json_t **reply,
                struct error *err)
{
    struct etcd_login *login = CONTAINER_OF(etcd, struct etcd_login, etcd);
    struct etcd_request request = {.path = path, .body = body, .timeout = timeout};
    int status = post_with_token(login, &request, reply, err);
    for (unsigned logins = 0; status == ETCD_WANTS_LOGIN && logins < LOGINS_MAX; logins++) {
        status = log_in(login, err);
        status = status ? status : post_with_token(login, &request, reply, err);
    }
    if (status != ETCD_WANTS_LOGIN)
        return status;
    error_next(err, "check that etcd's members have the same --auth-token, and that their clocks agree");
    return EACCES;
}

int etcd_create(const struct etcd_options *options, struct event_base *events, struct sched *sched,
                struct etcd **created, struct error *err)
{
    struct etcd_http *http;
    json_t *password = NULL;
    int status = options->user ? read_password(options->password_file, &password, err) : 0;
    json_decref(password);
    if (status || (status = etcd_http_create(options, events, sched, &http, err)))
        return status;
    struct etcd_login *login = must_alloc(sizeof *login);
    *login = (struct etcd_login){.etcd.post = post,
                                 .http = http,
                                 .sched = sched,
                                 .user = options->user,
                                 .password_file = options->password_file};
    turnstile_init(&login->logging_in, sched);
    *created = &login->etcd;
    return 0;
}

void etcd_destroy(struct etcd *etcd)
{
    struct etcd_login *login = CONTAINER_OF(etcd, struct etcd_login, etcd);
    etcd_http_destroy(login->http);
    json_decref(login->token);
    free(login);
}
