/* PERSISTENT RESERVE IN. Each writer fills what follows the eight-byte header, and returns its length. */
#include "server/scsi/task.h"

#include <inttypes.h>
#include <stdio.h>

#define TRANSPORT_ID_BYTES_MAX (4 + CLIENT_NAME_BYTES + 20)
#define STATUS_BYTES 24

enum reserve_in_action {
    READ_KEYS,
    READ_RESERVATION,
    REPORT_CAPABILITIES,
    READ_FULL_STATUS,
};

static size_t write_keys(const struct reservations *state, uint8_t *out)
{
    for (size_t i = 0; i < state->count; i++)
        put_be(out + 8 * i, state->registrations[i].key, 8);
    return 8 * state->count;
}

static size_t write_reservation(const struct reservations *state, uint8_t *out)
{
    for (size_t i = 0; i < state->count; i++)
        if (state->registrations[i].holder)
            put_be(out, state->registrations[i].key, 8);
    out[13] = state->type;
    return state->type ? 16 : 0;
}

static size_t write_transport_id(const struct registration *registration, uint8_t *out)
{
    int text = snprintf((char *)out + 4, TRANSPORT_ID_BYTES_MAX - 4, "%s,i,0x%012" PRIx64, registration->name,
                        get_be(registration->instance, CLIENT_INSTANCE_BYTES));
    size_t length = 4 * divide_up(text + 1, 4);
    out[0] = 0x45; /* an iSCSI initiator port */
    put_be(out + 2, length, 2);
    return 4 + length;
}

static size_t write_full_status(const struct reservations *state, uint8_t *out)
{
    size_t used = 0;
    for (size_t i = 0; i < state->count; i++) {
        const struct registration *registration = &state->registrations[i];
        uint8_t *entry = out + used;
        size_t id_bytes = write_transport_id(registration, entry + STATUS_BYTES);
        bool holds = reservation_held_by(state, registration);
        put_be(entry, registration->key, 8);
        entry[12] = (registration->port ? 0 : 2) | holds;
        entry[13] = holds ? state->type : 0;
        put_be(entry + 18, registration->port, 2);
        put_be(entry + 20, id_bytes, 4);
        used += STATUS_BYTES + id_bytes;
    }
    return used;
}

static void report(struct scsi_task *task, const struct reservations *state)
{
    enum reserve_in_action action = task->cdb[1] & 0x1f;
    uint64_t allocation = get_be(task->cdb + 7, 2);
    if (action == REPORT_CAPABILITIES) {
        /* CRH, ALL_TG_PT and APTPL; TEST UNIT READY and MODE SENSE pass write-exclusive types; all types. */
        uint8_t out[8] = {0, sizeof out, 0x15, 0xb0 | state->lasting, 0xea, 0x01};
        task_reply(task, out, sizeof out, allocation);
    } else {
        uint8_t *out = must_alloc(8 + (state->count + 1) * (STATUS_BYTES + TRANSPORT_ID_BYTES_MAX));
        size_t length = action == READ_KEYS          ? write_keys(state, out + 8)
                        : action == READ_RESERVATION ? write_reservation(state, out + 8)
                                                     : write_full_status(state, out + 8);
        put_be(out, state->generation, 4);
        put_be(out + 4, length, 4);
        task_reply(task, out, 8 + length, allocation);
        free(out);
    }
}

void scsi_reserve_in(struct scsi_task *task)
{
    struct registration *room = must_alloc(REGISTRATIONS_MAX * sizeof *room);
    union block_details details = {.reservations.registrations = room};
    if (task_submit(task, &(struct block_request){BLOCK_RESERVATIONS, .details = &details}))
        report(task, &details.reservations);
    free(room);
}
