/* A unit's persistent reservations, and their record in the pool. */
#pragma once

#include "server/scsi/command.h"

#define REGISTRATIONS_MAX 256

enum reservation_type {
    RESERVATION_NONE = 0,
    WRITE_EXCLUSIVE = 1,
    EXCLUSIVE_ACCESS = 3,
    WRITE_EXCLUSIVE_REGISTRANTS = 5,
    EXCLUSIVE_ACCESS_REGISTRANTS = 6,
    WRITE_EXCLUSIVE_ALL = 7,
    EXCLUSIVE_ACCESS_ALL = 8,
};

struct registration {
    uint64_t key;
    char name[SCSI_NAME_BYTES];
    uint8_t isid[SCSI_ISID_BYTES];
    uint16_t port; /* 0: all target ports */
    bool holder;   /* unused by the all-registrants types */
};

struct reservations {
    struct registration *registrations;
    size_t count;
    uint32_t generation;
    enum reservation_type type;
    bool aptpl;
    bool reserve6_used; /* kept in a cluster only */
};

bool reservation_type_valid(unsigned type);
/* NULL if it is not registered. */
struct registration *registration_find(const struct reservations *state, const struct scsi_nexus *nexus);
/* `registration` may be NULL. */
bool reservation_held_by(const struct reservations *state, const struct registration *registration);
bool reservation_allows(const struct reservations *state, const struct scsi_nexus *nexus, bool only_reads);

/* Waits. Those without APTPL are loaded only with `all`. The caller frees state->registrations. */
int reservations_load(struct volume *volume, bool all, struct reservations *state, struct error *err);
/* Waits until they are durable. */
int reservations_save(struct volume *volume, const struct reservations *state);
