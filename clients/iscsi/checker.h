/*
 * A load that knows what every sector must hold. A sector's bytes follow from the seed, its address and a
 * version that each write raises; version 0 is zeros, so the range must start out blank or be filled first.
 * A read must show a version from the last acknowledged one to the last one sent.
 */
#pragma once

#include "clients/iscsi/tally.h"

#define CHECKER_SECTOR_BYTES 512u

struct checker {
    uint64_t seed, offset, size_bytes;
    struct sector_versions {
        uint32_t acknowledged, sent;
    } * sectors;
    uint64_t wrong_sectors;
    char first_wrong[200];
};

enum checker_pass {
    CHECKER_FILL,   /* write it all in order */
    CHECKER_MIXED,  /* random reads and writes from one block to 1 MiB, until told to end */
    CHECKER_VERIFY, /* read it all in order */
};

struct checker_run {
    enum checker_pass pass;
    unsigned depth, write_percent;
    uint64_t requests_per_second; /* 0: as fast as it goes */
    /* Asked before each request; false ends the pass. May be NULL. */
    bool (*proceed)(void *context);
    /* Told of each finished request. */
    void (*finished)(void *context, const struct lun_io *request);
    void *context;
};

void checker_init(struct checker *checker, uint64_t seed, uint64_t offset, uint64_t size_bytes);
void checker_free(struct checker *checker);
/* Fails only if the LUN stops answering. Wrong data is counted in the checker. */
int checker_run(struct checker *checker, struct lun_client *lun, const struct checker_run *run,
                struct error *err);
