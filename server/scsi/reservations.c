#include "server/scsi/reservations.h"

#include "reo/base/codec.h"

#define RECORD_MAGIC 0x52504552 /* "REPR" */
#define RECORD_VERSION 1
#define FLAG_APTPL 1
#define FLAG_RESERVE6_USED 2

bool reservation_type_valid(unsigned type)
{
    return type == WRITE_EXCLUSIVE || type == EXCLUSIVE_ACCESS ||
           (type >= WRITE_EXCLUSIVE_REGISTRANTS && type <= EXCLUSIVE_ACCESS_ALL);
}

static bool registration_matches(const struct registration *registration, const struct scsi_nexus *nexus)
{
    return (!registration->port || registration->port == nexus->port) &&
           !memcmp(registration->isid, nexus->isid, SCSI_ISID_BYTES) &&
           !strcasecmp(registration->name, nexus->name);
}

struct registration *registration_find(const struct reservations *state, const struct scsi_nexus *nexus)
{
    for (size_t i = 0; i < state->count; i++)
        if (registration_matches(&state->registrations[i], nexus))
            return &state->registrations[i];
    return NULL;
}

bool reservation_held_by(const struct reservations *state, const struct registration *registration)
{
    return state->type && registration && (registration->holder || state->type >= WRITE_EXCLUSIVE_ALL);
}

bool reservation_allows(const struct reservations *state, const struct scsi_nexus *nexus, bool only_reads)
{
    enum reservation_type type = state->type;
    if (!type)
        return true;
    if (only_reads &&
        (type == WRITE_EXCLUSIVE || type == WRITE_EXCLUSIVE_REGISTRANTS || type == WRITE_EXCLUSIVE_ALL))
        return true;
    const struct registration *registration = registration_find(state, nexus);
    return registration && (registration->holder || type >= WRITE_EXCLUSIVE_REGISTRANTS);
}

static bool decode(struct decoder *in, struct reservations *state)
{
    if (get_uint(in, 4) != RECORD_MAGIC || get_uint(in, 2) != RECORD_VERSION)
        return false;
    uint64_t flags = get_uint(in, 2);
    state->aptpl = flags & FLAG_APTPL;
    state->reserve6_used = flags & FLAG_RESERVE6_USED;
    state->generation = get_uint(in, 4);
    state->type = get_uint(in, 1);
    state->count = get_uint(in, 2);
    if (state->count > REGISTRATIONS_MAX || (state->type && !reservation_type_valid(state->type)))
        return false;
    state->registrations = must_alloc(state->count * sizeof *state->registrations);
    for (size_t i = 0; i < state->count; i++) {
        struct registration *registration = &state->registrations[i];
        registration->key = get_uint(in, 8);
        get_text(in, registration->name, sizeof registration->name);
        get_bytes(in, registration->isid, SCSI_ISID_BYTES);
        registration->port = get_uint(in, 2);
        registration->holder = get_uint(in, 1) & 1;
    }
    return !in->failed;
}

int reservations_load(struct volume *volume, bool all, struct reservations *state, struct error *err)
{
    *state = (struct reservations){0};
    uint64_t id = volume_info(volume)->id;
    void *bytes = NULL;
    size_t length = 0;
    int code = record_next(volume_pool(volume), RECORD_RESERVATION, &id, &bytes, &length, err);
    if (code)
        return code == ENOENT ? 0 : code;
    if (id == volume_info(volume)->id && !decode(&(struct decoder){.bytes = bytes, .size = length}, state))
        code = error_set(err, ENOTSUP, "the reservations of %s are in a format that this version cannot read",
                         volume_info(volume)->name);
    free(bytes);
    if (code || !(all || state->aptpl)) {
        free(state->registrations);
        *state = (struct reservations){0};
    }
    if (!all)
        state->generation = 0;
    return code;
}

int reservations_save(struct volume *volume, const struct reservations *state)
{
    struct encoder out = {.bytes = must_alloc(RECORD_BYTES_MAX), .size = RECORD_BYTES_MAX};
    put_uint(&out, RECORD_MAGIC, 4);
    put_uint(&out, RECORD_VERSION, 2);
    put_uint(&out, (state->aptpl ? FLAG_APTPL : 0) | (state->reserve6_used ? FLAG_RESERVE6_USED : 0), 2);
    put_uint(&out, state->generation, 4);
    put_uint(&out, state->type, 1);
    put_uint(&out, state->count, 2);
    for (size_t i = 0; i < state->count; i++) {
        const struct registration *registration = &state->registrations[i];
        put_uint(&out, registration->key, 8);
        put_text(&out, registration->name);
        put_bytes(&out, registration->isid, SCSI_ISID_BYTES);
        put_uint(&out, registration->port, 2);
        put_uint(&out, registration->holder, 1);
    }
    REQUIRE(!out.failed);
    int code = record_put(volume_pool(volume), RECORD_RESERVATION, volume_info(volume)->id, out.bytes,
                          out.used, NULL);
    free(out.bytes);
    return code;
}
