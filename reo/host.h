/* What a pool needs from the program that runs it. */
#pragma once

#include "reo/base/fiber.h"

#define UUID_BYTES 16
#define NAME_BYTES 64
#define POOL_MEMBERS_MAX 64

enum pool_event {
    EVENT_MEMBER_OUT,
    EVENT_MEMBER_BACK,
    EVENT_MEMBER_SLOW,
    EVENT_MEMBER_ERRORS, /* its first bad read or checksum since it was last cleared; or a doubt in recovery
                          */
    EVENT_DATA_LOST,
    EVENT_LOW_SPACE,
    EVENT_JOB_STARTED,
    EVENT_JOB_DONE,
    EVENT_JOB_FAILED,
    EVENT_STOPPED, /* fenced, or unable to go on; close it with POOL_ABANDON and open it again */
};

/* Safeguards that the simulator takes out to show that it notices. */
enum sabotage {
    SABOTAGE_PARITY_LOG = 1,
    SABOTAGE_LOG_SYNC = 2,
    SABOTAGE_CHECKPOINT_SYNC = 4,
    SABOTAGE_CHECKSUM = 8,
};

struct pool_host {
    struct sched *sched;
    void *context;
    uint64_t cache_bytes; /* data and metadata together; 0 for the default */
    unsigned sabotage;
    void (*random)(void *context, void *bytes, size_t length);
    uint64_t (*unix_seconds)(void *context);
    /*
     * May wait. The labels of `generation` are written and change who is in service. Nothing is acknowledged
     * until this has kept the number somewhere safe; an error stops the pool. May be NULL.
     */
    int (*confirm)(void *context, const uint8_t pool_id[UUID_BYTES], uint64_t generation);
    /* Must neither wait nor call the engine. May be NULL. */
    void (*event)(void *context, enum pool_event event, const char *text);
    /* A rare path, named by a string literal, was taken. May be NULL. */
    void (*reached)(void *context, const char *path);
    /*
     * Waits until `run(argument)` has been called, on any thread. It is pure work on about that many pages:
     * it changes nothing that another fiber looks at, and looks at nothing that one changes. May be NULL.
     */
    void (*compute)(void *context, size_t pages, void (*run)(void *argument), void *argument);
};
