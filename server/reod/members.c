/* Opens disks for a pool, and finds its members when they come back. */
#include "server/reod/entry.h"

#include "reo/identity.h"
#include "server/log.h"

#include <stdio.h>

/* Absent members are sought among their neighbours often at first, and then less. */
#define RECENT_ABSENCE (60 * SECOND)
#define RECENT_SEARCH_PERIOD (2 * SECOND)
#define LATER_SEARCH_PERIOD (10 * SECOND)

struct search search_begin(struct registry *registry)
{
    return (struct search){.loop = registry->loop, .backend = registry->backend};
}

/* A second path to a disk is not covered by the lock that a pool has on the first. */
static int check_other_pools(struct entry *entry, struct member *member, bool may_write, struct error *err)
{
    json_t *names = registry_pools.names(entry->registry);
    int status = 0;
    for (size_t i = 0; i < json_array_size(names) && !status; i++) {
        struct hosted_pool *other = registry_pools.hold(entry->registry, item_text(names, i));
        if (!other)
            continue;
        if (other->pool && other->pool != entry->pool)
            status = pool_check_stranger(other->pool, member, may_write, err);
        status = status == ESHUTDOWN ? 0 : status;
        registry_pools.drop(other);
    }
    json_decref(names);
    return status;
}

/* A search has looked at a member already, but without the lock. */
static int open_member(struct entry *entry, const char *location, enum member_access access,
                       enum expectation expected, struct member **member, struct error *err)
{
    struct backend *backend = entry->registry->backend;
    struct member_options options = {.access = access,
                                     .require_blank = expected == EXPECT_BLANK,
                                     .fence = entry->fenced ? &entry->fence : NULL};
    int status = backend_open(backend, location, &options, member, err);
    if (status)
        return status;
    if (expected == EXPECT_MEMBER)
        status = backend_check_unclaimed(backend, *member, err);
    else
        status =
            check_other_pools(entry, *member, expected == EXPECT_ANYTHING && access == ACCESS_WRITE, err);
    if (status)
        close_members(member, 1);
    return status;
}

struct opening {
    struct entry *entry;
    const char *location;
    enum member_access access;
    enum expectation expected;
    struct member *member;
    int status;
    struct error err;
};

static void open_one(void *argument)
{
    struct opening *opening = argument;
    opening->status = open_member(opening->entry, opening->location, opening->access, opening->expected,
                                  &opening->member, &opening->err);
}

int entry_open_members(struct entry *entry, const json_t *locations, enum member_access access,
                       enum expectation expected, struct member **members, struct error *err)
{
    size_t count = json_array_size(locations);
    struct opening *openings = must_alloc(count * sizeof *openings);
    struct group group;
    group_init(&group, entry->registry->loop->sched);
    for (size_t i = 0; i < count; i++) {
        openings[i] = (struct opening){entry, item_text(locations, i), access, .expected = expected};
        group_spawn(&group, open_one, &openings[i]);
    }
    group_wait(&group);
    int status = 0;
    for (size_t i = 0; i < count; i++) {
        int failure = openings[i].status;
        members[i] = failure ? NULL : openings[i].member;
        if (failure && (!status || failure == EBUSY || failure == ESTALE)) {
            status = failure;
            *err = openings[i].err;
        }
    }
    free(openings);
    return status;
}

void close_members(struct member **members, size_t count)
{
    for (size_t i = 0; i < count; i++)
        if (members[i])
            member_close(members[i]);
}

static void set_absence(struct entry *entry, const char *location, const char *why)
{
    set_text(entry->absences, location, without_location(location, why));
}

static void note_claimed(struct entry *entry, const struct sighting *sighting)
{
    char why[sizeof sighting->err.message + 128];
    snprintf(why, sizeof why, "%s, so it is left alone; %s destroys that and takes it back",
             sighting->err.message, entry->pool ? "reoctl member insert --force" : "wipefs --all");
    set_absence(entry, sighting->location, why);
}

void entry_note_absence(struct entry *entry, struct search *search, const char *location)
{
    const struct sighting *sighting = search_one(search, location);
    if (sighting->blank)
        set_absence(entry, location,
                    "the disk there has no label; if it is this member, reoctl member insert rebuilds it");
    else if (sighting->claimed)
        note_claimed(entry, sighting);
    else if (sighting->status)
        set_absence(entry, location, sighting->err.message);
    else if (memcmp(sighting->identity.pool_id, entry->place.id, UUID_BYTES) != 0)
        set_absence(entry, location, "the disk there belongs to another pool");
}

static void array_remove_text(json_t *array, const char *text)
{
    for (size_t i = json_array_size(array); i--;)
        if (strcmp(item_text(array, i), text) == 0)
            json_array_remove(array, i);
}

/* A disk is on record before it is in the pool, so that a crash in between cannot lose track of it. */
static int open_joiner(struct entry *entry, const char *location, enum expectation expected,
                       struct member **member, struct error *err)
{
    int status = open_member(entry, location, entry->place.read_only ? ACCESS_READ : ACCESS_WRITE, expected,
                             member, err);
    if (status || !array_add_text(entry->place.locations, location))
        return status;
    status = entry_save(entry, err);
    if (status) { /* a record that cannot hold it must still take the next generation */
        array_remove_text(entry->place.locations, location);
        close_members(member, 1);
    }
    return status;
}

static int attach(struct entry *entry, const char *location, bool insert, struct error *err)
{
    struct member *member;
    int status = open_joiner(entry, location, EXPECT_MEMBER, &member, err);
    return status ? status : member_attach(entry->pool, member, insert, -1, err);
}

static json_t *locations_in_service(struct pool *pool)
{
    struct member_status members[POOL_MEMBERS_MAX];
    json_t *locations = json_array();
    for (unsigned i = 0, count = pool_members(pool, members); i < count; i++)
        if (members[i].backend)
            array_add_text(locations, members[i].location);
    return locations;
}

/*
 * Local paths in the labels are not followed: after copies of the members were imported, they lead to the
 * originals. `wide` allows a look at the neighbours.
 */
static const struct sighting *seek(struct entry *entry, struct search *search,
                                   const struct member_status *member, bool wide)
{
    json_t *busy = locations_in_service(entry->pool), *known = json_array();
    for (size_t i = 0; i < json_array_size(entry->place.locations); i++)
        if (!array_has_text(busy, item_text(entry->place.locations, i)))
            array_add_text(known, item_text(entry->place.locations, i));
    if (location_is_remote(member->location))
        array_add_text(known, member->location);
    search_at(search, known);
    search->hasty = true; /* neighbours are mostly other people's disks, and one may hang */
    if (wide && !search_best(search, entry->place.id, member->id))
        search_neighbours(search, entry->place.locations, busy);
    search->hasty = false;
    json_decref(known);
    json_decref(busy);
    return search_best(search, entry->place.id, member->id);
}

static void take_back(struct entry *entry, struct search *search, const struct member_status *member,
                      bool wide)
{
    const struct sighting *sighting = seek(entry, search, member, wide);
    struct error err;
    if (!sighting) {
        if (array_has_text(entry->place.locations, member->location))
            entry_note_absence(entry, search, member->location);
        return;
    }
    turnstile_enter(&entry->attaching);
    if (attach(entry, sighting->steady_location, false, &err) == 0)
        json_object_del(entry->absences, member->location);
    else
        set_absence(entry, member->location, err.message);
    turnstile_leave(&entry->attaching);
}

/* Old locations go only when every member is in, and no request could be adding one. */
static void update_place(struct entry *entry, size_t member_count)
{
    json_t *present = locations_in_service(entry->pool), *locations = entry->place.locations;
    bool changed = false;
    for (size_t i = 0; i < json_array_size(present); i++)
        changed |= array_add_text(locations, item_text(present, i));
    if (json_array_size(present) == member_count && !entry->pool_holds) {
        changed |= json_array_size(locations) != member_count;
        json_array_clear(locations);
        json_array_extend(locations, present);
        json_object_clear(entry->absences);
    }
    json_decref(present);
    struct error err;
    if (changed && entry_save(entry, &err) != 0)
        log_error(&err);
}

void entry_gather(struct entry *entry)
{
    struct member_status members[POOL_MEMBERS_MAX];
    struct search search = search_begin(entry->registry);
    unsigned count = pool_members(entry->pool, members);
    uint64_t youngest = NEVER;
    bool wide = clock_now() >= entry->next_wide_search;
    update_place(entry, count);
    for (unsigned i = 0; i < count && !entry->stopped && !entry->resting; i++) {
        if (members[i].state != MEMBER_ABSENT)
            continue;
        youngest = min_u64(youngest, members[i].state_age);
        take_back(entry, &search, &members[i], wide);
    }
    if (wide && youngest != NEVER)
        entry->next_wide_search =
            clock_now() + (youngest < RECENT_ABSENCE ? RECENT_SEARCH_PERIOD : LATER_SEARCH_PERIOD);
    search_free(&search);
}

/*
 * No disk can be taken back as the member. The one in its place is rebuilt as that if it has no label at all,
 * or has the member's under another program's data.
 */
static int insert_unlabelled(struct entry *entry, const struct sighting *sighting,
                             const struct member_status *absent, bool force, struct error *err)
{
    struct member *member;
    bool labelled = !sighting->status || sighting->claimed;
    if (labelled && memcmp(sighting->identity.member_id, absent->id, UUID_BYTES) != 0) {
        error_format(err, EINVAL, "%s now holds another member, of the pool %s", sighting->location,
                     sighting->identity.pool_name);
        error_next(err, "name the member by the location that it has now, or use reoctl member replace");
        return EINVAL;
    }
    if (!sighting->blank && !(sighting->claimed && force)) {
        *err = sighting->err;
        return sighting->status;
    }
    int status = open_joiner(entry, labelled ? sighting->steady_location : sighting->location,
                             expect_newcomer(force), &member, err);
    if (status)
        return status;
    return labelled ? member_reclaim(entry->pool, member, absent->index, err)
                    : member_attach(entry->pool, member, true, (int)absent->index, err);
}

static bool in_service(struct pool *pool, unsigned index)
{
    struct member_status members[POOL_MEMBERS_MAX];
    for (unsigned i = 0, count = pool_members(pool, members); i < count; i++)
        if (members[i].index == index)
            return members[i].backend;
    return false;
}

static int insert(struct hosted_pool *hosted, const struct member_status *member, const char *location,
                  bool force, struct error *err)
{
    struct entry *entry = entry_of(hosted);
    struct search search = search_begin(entry->registry);
    location = location ? location : member->location;
    search_one(&search, location);
    const struct sighting *sighting = search_best(&search, entry->place.id, member->id);
    sighting = sighting ? sighting : seek(entry, &search, member, true);
    int status = 0;
    turnstile_enter(&entry->attaching);
    if (!in_service(hosted->pool, member->index)) /* the keeper may have been quicker */
        status = sighting ? attach(entry, sighting->steady_location, true, err)
                          : insert_unlabelled(entry, search_one(&search, location), member, force, err);
    turnstile_leave(&entry->attaching);
    search_free(&search);
    return status;
}

static int open_new(struct hosted_pool *hosted, const char *location, bool force, bool dry_run,
                    struct member **member, struct error *err)
{
    struct entry *entry = entry_of(hosted);
    return dry_run ? open_member(entry, location, ACCESS_READ, expect_newcomer(force), member, err)
                   : open_joiner(entry, location, expect_newcomer(force), member, err);
}

static int identify(void *context, const char *location, struct member_identity *identity, struct error *err)
{
    struct search search = search_begin(context);
    const struct sighting *sighting = search_one(&search, location);
    int status = sighting->claimed ? 0 : sighting->status;
    *identity = sighting->identity;
    if (err)
        *err = sighting->err;
    search_free(&search);
    return status;
}

const struct member_operations registry_members = {
    .open = open_new,
    .identify = identify,
    .insert = insert,
    .fault = member_fault_set,
    .faults = member_fault_describe,
};
