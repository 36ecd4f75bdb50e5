/* A drill: faults on a pool's members, under a verified load on a scratch volume. */
#pragma once

#include "clients/iscsi/checker.h"
#include "mgmt/common/api_client.h"

#define VICTIMS_MAX 32

struct drill_kind {
    const char *name;
    const char *fault; /* for `member fault`; NULL pulls the member */
};

struct drill {
    struct api_client *api;
    const char *pool, *class; /* the second is that of the scratch volume, or NULL for the default */
    uint64_t size_bytes, seconds, depth;
    const char *named[VICTIMS_MAX]; /* members that the user chose, by id or location */
    unsigned named_count;
    uint64_t victim_count;
    json_t *victims; /* their objects in the API */
    char volume[64], initiator[96];
    bool created;
    char *url;
    struct lun_client *lun;
    struct checker checker;
};

/* safety.c */

/* Refuses a drill that could cost data or redundancy beyond its own faults, and chooses the victims. */
int drill_check(struct drill *drill, const struct drill_kind *kind, struct error *err);
/* Whether a pool, as the API gives it, has all its members in order and nothing to rebuild. */
bool pool_is_whole(const json_t *pool);

/* drill.c */

/* Makes, exports and fills the scratch volume. Call drill_clean_up afterwards, also if this fails. */
int drill_prepare(struct drill *drill, struct error *err);
/* Undoes its faults however it ends. EINTR after an interrupt. */
int drill_run(struct drill *drill, const struct drill_kind *kind, json_t **report, struct error *err);
int drill_clean_up(struct drill *drill, struct error *err);
