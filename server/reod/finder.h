/* Reads labels wherever members might be. It takes no lock and writes nothing. Every function here may wait.
 */
#pragma once

#include "backend/backend.h"
#include "proto/loop/loop.h"
#include "reo/pool.h"

#include <jansson.h>

struct sighting {
    char location[MEMBER_LOCATION_BYTES];
    int status;
    bool blank;   /* the disk is there, without a label */
    bool claimed; /* it has the label in `identity`, but another program has used it since; the status is
                     EPERM */
    char steady_location[MEMBER_LOCATION_BYTES]; /* of a disk with a label: the name to open it by */
    uint64_t size_bytes;                         /* 0 if it could not be opened */
    char serial[MEMBER_NAME_BYTES];
    struct member_identity identity;
    struct error err;
};

/* What one search has seen, in the order in which it looked. Fill in the first two fields. */
struct search {
    struct event_loop *loop;
    struct backend *backend;
    struct sighting *sightings;
    size_t count;
    bool hasty; /* as in member_options, for the looks that follow */
};

void search_free(struct search *search);
/* Looks at those of the locations that it has not seen yet, many at once. */
void search_at(struct search *search, const json_t *locations);
/* Valid until the search next looks somewhere. */
const struct sighting *search_one(struct search *search, const char *location);
/* Looks at the directory's block devices and large files. ENOTDIR if it is something else. */
int search_directory(struct search *search, const char *directory, const json_t *skip, struct error *err);
/*
 * Likewise in the directories of the local ones of `locations`. `skip` may be NULL. It passes over the disks
 * of a node on this machine, which could not start again if the gateway took them.
 */
void search_neighbours(struct search *search, const json_t *locations, const json_t *skip);

/* Of the disks that claim to be this member, the one with the newest label; of those its node, or the first.
 */
const struct sighting *search_best(const struct search *search, const uint8_t *pool_id,
                                   const uint8_t *member_id);
/* The best location of each of the pool's members. `newest` gets the newest label, if there is any. */
json_t *search_members(const struct search *search, const uint8_t *pool_id, struct member_identity *newest);

/* Does not wait. The messages of the backend and the engine begin with the location. This is the rest. */
const char *without_location(const char *location, const char *message);
/* Does not wait. The directory of a local member, or a remote member itself. Returns `place`. */
const char *location_surroundings(const char *location, char place[MEMBER_LOCATION_BYTES]);
