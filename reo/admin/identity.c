/*
 * A pool's name, and proof that disks are distinct.
 *
 * Two paths to one disk need share no name, lock or serial number, so the proof is a mark that is written
 * through one path and looked for through the other. It goes into the zeros at a member's start, where it
 * harms no pool. Paths that overlap with different starts would hide a mark from each other, and it would
 * land on data; those are told by their sites, before anything is written.
 */
#include "reo/identity.h"

#include "reo/admin/admin.h"
#include "reo/admin/newcomer.h"

#define MARK_OFFSET (MEMBER_ZEROS_BYTES - PAGE_BYTES)

struct marking {
    struct member *member;
    uint8_t *before, *mark; /* a page each */
};

int pool_rename(struct pool *pool, const char *name, struct error *err)
{
    struct store *store = &pool->store;
    int status = name_check("pool", name, err);
    if (status || strcmp(store->format->name, name) == 0 || (status = pool_enter(pool, false, err)))
        return status;
    store_rename(store, name);
    status = store->read_only ? 0 : labels_update(pool, err);
    pool_leave(pool);
    return status;
}

bool members_overlap(const struct member *a, const struct member *b)
{
    return a->site.medium && a->site.medium == b->site.medium &&
           a->site.start_bytes < b->site.start_bytes + b->size_bytes &&
           b->site.start_bytes < a->site.start_bytes + a->size_bytes;
}

static int move_page(struct store *store, struct member *member, enum member_op op, uint8_t *page,
                     struct error *err)
{
    int status = member_transfer(store->sched, member, op, MARK_OFFSET, page, PAGE_BYTES);
    if (!status && op == MEMBER_WRITE)
        status = member_transfer(store->sched, member, MEMBER_SYNC, 0, NULL, 0);
    if (status)
        error_format(err, status, "cannot %s %s: %s", op == MEMBER_WRITE ? "write to" : "read",
                     member->location, strerror(status));
    return status;
}

static int mark_put(struct store *store, struct member *member, struct marking *marking, struct error *err)
{
    uint8_t *pages = memset(must_alloc_pages(2), 0, 2 * PAGE_BYTES);
    *marking = (struct marking){member, pages, pages + PAGE_BYTES};
    store->host.random(store->host.context, marking->mark, UUID_BYTES);
    int status = move_page(store, member, MEMBER_READ, marking->before, err);
    if (status == EIO) /* a bad sector has nothing to keep */
        memset(marking->before, 0, PAGE_BYTES);
    else if (status)
        marking->member = NULL;
    return marking->member ? move_page(store, member, MEMBER_WRITE, marking->mark, err) : status;
}

/* Marks are removed last first: what a disk held before its second mark is its first. */
static void mark_remove(struct store *store, struct marking *marking)
{
    if (marking->member)
        (void)move_page(store, marking->member, MEMBER_WRITE, marking->before, NULL);
    free(marking->before);
}

static int refuse_twins(const struct member *a, const struct member *b, struct error *err)
{
    error_format(err, EINVAL, "%s and %s are the same disk, or overlap on one", a->location, b->location);
    error_next(err, "name each disk once; for a disk with several paths, name its multipath device");
    return EINVAL;
}

/* Just before it gets its own mark, the second path to a disk shows the mark of the first. */
static int compare_marks(struct store *store, struct member *const *members, unsigned count,
                         struct error *err)
{
    struct marking *markings = must_alloc(count * sizeof *markings);
    unsigned marked = 0;
    int status = 0;
    for (; marked < count && !status; marked++) {
        status = mark_put(store, members[marked], &markings[marked], err);
        for (unsigned i = 0; i < marked && !status; i++)
            if (memcmp(markings[marked].before, markings[i].mark, PAGE_BYTES) == 0)
                status = refuse_twins(members[i], members[marked], err);
    }
    while (marked)
        mark_remove(store, &markings[--marked]);
    free(markings);
    return status;
}

int newcomers_check_distinct(struct pool *pool, struct member *const *members, unsigned count, bool dry_run,
                             struct error *err)
{
    for (unsigned i = 0; i < count; i++)
        for (unsigned j = 0; j < i; j++)
            if (members_overlap(members[i], members[j]))
                return refuse_twins(members[j], members[i], err);
    return dry_run || count < 2 ? 0 : compare_marks(&pool->store, members, count, err);
}

static int refuse_member(const struct store *store, const struct member *member, unsigned index,
                         struct error *err)
{
    error_format(err, EBUSY, "%s is in use: it is the same disk as %s of the open pool %s, or overlaps it",
                 member->location, disk_location(store->members, index), store->format->name);
    error_next(err, "choose another disk");
    return EBUSY;
}

/* A disk with the label of a member in service is that member, unless a mark proves it to be a copy. */
static int check_copy(struct store *store, struct member *member, unsigned index, struct error *err)
{
    struct marking marking;
    uint8_t *seen = must_alloc_pages(1);
    int status = mark_put(store, member, &marking, err);
    if (!status && (disk_transfer(store->members, MEMBER_READ, index, MARK_OFFSET, seen, 1) != 0 ||
                    memcmp(seen, marking.mark, PAGE_BYTES) == 0))
        status = refuse_member(store, member, index, err);
    mark_remove(store, &marking);
    free(seen);
    return status;
}

static int check_stranger(struct store *store, struct member *member, bool may_write, struct error *err)
{
    BITS_EACH (i, disks_with(store->members, MEMBER_LISTED)) {
        const struct member *open =
            disk_member(store->members, i) ? disk_member(store->members, i) : disk_aside(store->members, i);
        if (open && members_overlap(member, open))
            return refuse_member(store, member, (unsigned)i, err);
    }
    struct found_label *found;
    if (!may_write || label_read(store->sched, member, &found, NULL) != 0)
        return 0;
    unsigned index = found->index;
    bool in_service = label_belongs(store->members, found, NULL) == 0 &&
                      (disk_is_live(store->members, index) || disk_aside(store->members, index));
    found_label_free(found);
    return in_service ? check_copy(store, member, index, err) : 0;
}

int pool_check_stranger(struct pool *pool, struct member *member, bool may_write, struct error *err)
{
    int status = pool_enter(pool, false, err);
    if (status)
        return status;
    status = check_stranger(&pool->store, member, may_write, err);
    pool_leave(pool);
    return status;
}
