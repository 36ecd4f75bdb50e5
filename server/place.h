/* Where to look for a pool and how new it must be, and the interface of whatever keeps that. */
#pragma once

#include "backend/backend.h"
#include "mgmt/common/key_file.h"
#include "reo/host.h"

#include <jansson.h>

#define PLACE_KEY_FILES 2

struct pool_place {
    char name[NAME_BYTES];
    uint8_t id[UUID_BYTES];
    uint64_t generation; /* the last one that the engine asked to confirm */
    uint64_t features;   /* as in pool_status, or ahead of it while they are being turned on */
    bool read_only;
    bool forced;         /* kept for a read-only import, which cannot record that in the labels */
    bool import_pending; /* it was imported locked, so its labels may still say that it is released */
    json_t *locations;
    char key_files[PLACE_KEY_FILES]
                  [KEY_PATH_BYTES]; /* empty for none; the second is the new one of a rekey */
};

/* All of these may wait. A pool has one call in progress at a time. */
struct place_store {
    void *context;
    /*
     * Before a create, an import or a rename: claims the name and gives the fence. With an `id`, it refuses a
     * pool that it has under another name. NULL where there are no fences.
     */
    int (*reserve)(void *context, const char *name, const uint8_t *id, struct fence *fence,
                   struct error *err);
    /* Durably. When the generation has changed the pool waits for it, and an error stops the pool. */
    int (*save)(void *context, const struct pool_place *place, struct error *err);
    /* Atomically moves the record of `old_name` to place->name, and updates the fence that was reserved for
     * that. */
    int (*rename)(void *context, const char *old_name, const struct pool_place *place, struct fence *fence,
                  struct error *err);
    /* After a release, a destroy, or a create, first import or rename that failed. */
    int (*forget)(void *context, const char *name, struct error *err);
};

json_t *place_to_json(const struct pool_place *place);
/* place->locations is borrowed from `json`. */
int place_from_json(const json_t *json, struct pool_place *place, struct error *err);
