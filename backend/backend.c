#include "backend/internal.h"
#include "backend/io.h"
#include "proto/tls.h"
#include "reo/base/page.h"

int backend_create(const struct backend_options *options, struct backend **created, struct error *err)
{
    struct tls *tls = NULL;
    int status = options->key_file ? tls_create(options->key_file, &tls, err) : 0;
    if (status)
        return status;
    const char *forbid = getenv("REO_NO_IO_URING");
    bool no_io_uring = options->no_io_uring || (forbid && strcmp(forbid, "1") == 0);
    struct backend *backend = must_alloc(sizeof *backend);
    list_init(&backend->hangs);
    backend->tls = tls;
    backend->events = options->events;
    backend->sched = options->sched;
    backend->local_deadline = options->local_deadline ? options->local_deadline : LOCAL_DEADLINE;
    backend->remote_deadline = options->remote_deadline ? options->remote_deadline : REMOTE_DEADLINE;
    backend->workers = workers_create(options->events);
    backend->transfers = transfers_create(options->events, backend->workers, !no_io_uring);
    *created = backend;
    return 0;
}

void backend_destroy(struct backend *backend)
{
    workers_destroy(backend->workers);
    transfers_destroy(backend->transfers);
    stand_ins_free(&backend->stand_ins);
    if (backend->tls)
        tls_destroy(backend->tls);
    free(backend);
}

const char *backend_io_method(const struct backend *backend)
{
    return transfers_use_io_uring(backend->transfers) ? "io_uring" : "threads";
}

bool location_is_remote(const char *location)
{
    return strncmp(location, REMOTE_SCHEME, strlen(REMOTE_SCHEME)) == 0;
}

int backend_open(struct backend *backend, const char *location, const struct member_options *options,
                 struct member **member, struct error *err)
{
    struct member *inner = NULL;
    if (!location[0] || strlen(location) >= MEMBER_LOCATION_BYTES)
        return error_set(err, EINVAL, "a member's location must have 1 to %d bytes",
                         MEMBER_LOCATION_BYTES - 1);
    int status =
        (location_is_remote(location) ? remote_open : local_open)(backend, location, options, &inner, err);
    if (status)
        error_context(err, "%s", location);
    else
        *member = fault_wrap(backend, inner);
    return status;
}

static bool start_is_overwritten(struct backend *backend, struct member *member)
{
    uint8_t *bytes = must_alloc_pages(MEMBER_ZEROS_BYTES / PAGE_BYTES);
    bool read = member_transfer(backend->sched, member, MEMBER_READ, 0, bytes, MEMBER_ZEROS_BYTES) == 0;
    bool overwritten = false;
    for (size_t at = 0; read && at < MEMBER_ZEROS_BYTES; at += PAGE_BYTES)
        overwritten |= memcmp(bytes + at, zero_page, PAGE_BYTES) != 0;
    free(bytes);
    return overwritten;
}

int backend_check_unclaimed(struct backend *backend, struct member *member, struct error *err)
{
    struct member *peek;
    if (!start_is_overwritten(backend, member))
        return 0;
    struct member_options options = {.access = ACCESS_PEEK, .require_blank = true};
    int status = backend_open(backend, member->location, &options, &peek, err);
    if (!status)
        member_close(peek);
    return status;
}
