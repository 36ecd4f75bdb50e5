#include "mgmt/common/errors.h"

struct error_kind {
    int number, status;
    const char *code;
    const char *next; /* unless the error has its own */
};

#define CHECK_STATUS "see what is wrong with reoctl status, then try again"

/* The last entry stands for every other errno value. */
static const struct error_kind kinds[] = {
    {EINVAL, 400, "invalid", "correct it and try again"},
    {ERANGE, 400, "invalid", "correct it and try again"},
    {ENOTDIR, 400, "invalid", "check the path"},
    {ENAMETOOLONG, 400, "invalid", "use a shorter name"},
    {EACCES, 400, "invalid", "give reod's user access to it"},
    {API_UNAUTHORIZED, 401, "unauthorized",
     "send the file \"token\" of reod's state directory as a bearer token"},
    {API_FORBIDDEN, 403, "forbidden",
     "use an admin token, such as the file \"token\" of reod's state directory"},
    {ENOENT, 404, "not_found", "check the name"},
    {API_WRONG_METHOD, 405, "method_not_allowed", "see /v1/openapi.json"},
    {EEXIST, 409, "exists", "choose another name, or use the one that exists"},
    {EBUSY, 409, "busy", "try again when it is no longer in use"},
    {EPERM, 409, "needs_force", "repeat with --force if that is what you want"},
    {ENOKEY, 409, "locked", "give its key with --encryption-key-file"},
    {EKEYREJECTED, 409, "wrong_key", "check the key file; after a rekey, only the new key opens the pool"},
    {EROFS, 409, "read_only", "release the pool and import it without --read-only"},
    {API_TOO_LARGE, 413, "too_large", "send less"},
    {API_TOO_MANY, 429, "too_many_requests", "try again in a moment"},
    {EIO, 500, "io_error", CHECK_STATUS},
    {ENOTSUP, 501, "unsupported", "check reod's version and options"},
    {EAGAIN, 503, "unavailable", CHECK_STATUS},
    {ESHUTDOWN, 503, "unavailable", CHECK_STATUS},
    {ESTALE, 503, "unavailable", CHECK_STATUS},
    {EHOSTUNREACH, 503, "unavailable", "check that the node runs and can be reached"},
    {ETIMEDOUT, 504, "timeout", CHECK_STATUS},
    {ENOSPC, 507, "no_space", "delete what you do not need, or add members"},
    {EDQUOT, 507, "no_space", "free room in the file system or device under the members"},
    {EPROTO, 500, "internal", "see reod's log"},
};
static const struct error_kind *const other = &kinds[COUNT_OF(kinds) - 1];

json_t *error_to_json(int code, const struct error *err, int *status)
{
    const struct error_kind *kind = kinds;
    while (kind != other && kind->number != code)
        kind++;
    json_t *reply = json_object(), *error = set_object(reply, "error");
    set_text(error, "code", kind->code);
    set_text(error, "message", err->message[0] ? err->message : strerror(code));
    set_text(error, "next", err->next[0] ? err->next : kind->next);
    *status = kind->status;
    return reply;
}

int error_from_json(const json_t *reply, long status, struct error *err)
{
    const json_t *error = json_object_get(reply, "error");
    const struct error_kind *kind = kinds;
    while (kind != other &&
           (error ? strcmp(kind->code, field_text(error, "code")) != 0 : kind->status != status))
        kind++;
    if (error)
        error_format(err, kind->number, "%s", field_text(error, "message"));
    else
        error_format(err, kind->number, "the server answered with HTTP status %ld (%s)", status, kind->code);
    error_next(err, "%s", error ? field_text(error, "next") : kind->next);
    return kind->number;
}

json_t *error_codes_json(void)
{
    json_t *codes = json_array();
    for (size_t i = 0; i < COUNT_OF(kinds); i++)
        array_add_text(codes, kinds[i].code);
    return codes;
}
