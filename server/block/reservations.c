#include "server/block/reservations.h"

#define RECORD_MAGIC 0x52504552 /* "REPR" */
#define RECORD_VERSION 1
#define FLAG_LASTING 1
#define FLAG_EVER_CLAIMED 2

static bool registration_matches(const struct registration *registration, const struct block_client *client)
{
    return client->protocol == PROTOCOL_ISCSI &&
           (!registration->port || registration->port == client->port) &&
           !memcmp(registration->instance, client->instance, CLIENT_INSTANCE_BYTES) &&
           !strcasecmp(registration->name, client->name);
}

struct registration *registration_find(const struct reservations *state, const struct block_client *client)
{
    for (size_t i = 0; i < state->count; i++)
        if (registration_matches(&state->registrations[i], client))
            return &state->registrations[i];
    return NULL;
}

bool reservation_allows(const struct reservations *state, const struct block_client *client, bool only_reads)
{
    enum reservation_type type = state->type;
    if (!type)
        return true;
    if (only_reads &&
        (type == WRITE_EXCLUSIVE || type == WRITE_EXCLUSIVE_REGISTRANTS || type == WRITE_EXCLUSIVE_ALL))
        return true;
    const struct registration *registration = registration_find(state, client);
    return registration && (registration->holder || type >= WRITE_EXCLUSIVE_REGISTRANTS);
}

bool reservations_decode(struct decoder *in, struct reservations *state)
{
    if (get_uint(in, 4) != RECORD_MAGIC || get_uint(in, 2) != RECORD_VERSION)
        return false;
    uint64_t flags = get_uint(in, 2);
    state->lasting = flags & FLAG_LASTING;
    state->ever_claimed = flags & FLAG_EVER_CLAIMED;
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
        get_bytes(in, registration->instance, CLIENT_INSTANCE_BYTES);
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
    if (id == volume_info(volume)->id &&
        !reservations_decode(&(struct decoder){.bytes = bytes, .size = length}, state))
        code = error_set(err, ENOTSUP, "the reservations of %s are in a format that this version cannot read",
                         volume_info(volume)->name);
    free(bytes);
    if (code || !(all || state->lasting)) {
        free(state->registrations);
        *state = (struct reservations){0};
    }
    if (!all)
        state->generation = 0;
    return code;
}

void reservations_encode(struct encoder *out, const struct reservations *state)
{
    put_uint(out, RECORD_MAGIC, 4);
    put_uint(out, RECORD_VERSION, 2);
    put_uint(out, (state->lasting ? FLAG_LASTING : 0) | (state->ever_claimed ? FLAG_EVER_CLAIMED : 0), 2);
    put_uint(out, state->generation, 4);
    put_uint(out, state->type, 1);
    put_uint(out, state->count, 2);
    for (size_t i = 0; i < state->count; i++) {
        const struct registration *registration = &state->registrations[i];
        put_uint(out, registration->key, 8);
        put_text(out, registration->name);
        put_bytes(out, registration->instance, CLIENT_INSTANCE_BYTES);
        put_uint(out, registration->port, 2);
        put_uint(out, registration->holder, 1);
    }
}

int reservations_save(struct volume *volume, const struct reservations *state)
{
    struct encoder out = {.bytes = must_alloc(RECORD_BYTES_MAX), .size = RECORD_BYTES_MAX};
    reservations_encode(&out, state);
    REQUIRE(!out.failed);
    int code = record_put(volume_pool(volume), RECORD_RESERVATION, volume_info(volume)->id, out.bytes,
                          out.used, NULL);
    free(out.bytes);
    return code;
}

void reservations_copy(struct reservations *to, const struct reservations *from)
{
    struct registration *room = to->registrations;
    *to = *from;
    to->registrations = room;
    for (size_t i = 0; i < from->count; i++)
        room[i] = from->registrations[i];
}
