/* Reading and writing labels. A write goes to the slot that does not hold the member's newest label. */
#include "reo/store/store.h"

static int read_slot(struct sched *sched, struct member *member, unsigned slot, struct found_label *found,
                     struct error *err)
{
    uint64_t offset = LABEL_OFFSET + slot * LABEL_BYTES_MAX;
    uint8_t *bytes = must_alloc_pages(LABEL_BYTES_MAX / PAGE_BYTES);
    int status = member_transfer(sched, member, MEMBER_READ, offset, bytes, PAGE_BYTES);
    size_t length = status ? 0 : label_length(bytes);
    if (length > PAGE_BYTES)
        status = member_transfer(sched, member, MEMBER_READ, offset + PAGE_BYTES, bytes + PAGE_BYTES,
                                 length - PAGE_BYTES);
    if (status)
        error_format(err, status, "cannot read the label: %s", strerror(status));
    else
        status = label_decode(bytes, length, &found->label, &found->index, err);
    found->slot = slot;
    free(bytes);
    return status;
}

void found_label_free(struct found_label *found)
{
    if (found)
        free(found->label.extents.at);
    free(found);
}

int label_read(struct sched *sched, struct member *member, struct found_label **found, struct error *err)
{
    struct error worst = {.code = ENOENT, .message = "no pool label"};
    *found = NULL;
    for (unsigned slot = 0; slot < 2 && member->size_bytes >= IMAGES_OFFSET; slot++) {
        struct error cause;
        struct found_label *next = must_alloc(sizeof *next);
        int status = read_slot(sched, member, slot, next, &cause);
        if (status && status != ENOENT && worst.code != ENOTSUP)
            worst = cause;
        if (!status && (!*found || next->label.generation > (*found)->label.generation)) {
            found_label_free(*found);
            *found = next;
        } else {
            found_label_free(next);
        }
    }
    /* A bad sector costs one slot. After any other error, the label that was read may not be the newest. */
    if (*found && (worst.code == ENOENT || worst.code == EIO))
        return 0;
    found_label_free(*found);
    *found = NULL;
    if (err)
        *err = worst;
    error_context(err, "%s", member->location);
    REQUIRE(worst.code);
    return worst.code;
}

/*
 * Whether the member was opened and used with none of those that are in service here: it has been given
 * labels that this side knows nothing of. One may have been on its way, and an opening's first is two on from
 * the last.
 */
static bool went_on_alone(const struct label *label, const struct found_label *found)
{
    const struct label *theirs = &found->label;
    for (unsigned i = 0; i < POOL_MEMBERS_MAX; i++) {
        const struct label_member *here = &label->members[i], *there = &theirs->members[i];
        if (here->flags & there->flags & MEMBER_IN_SERVICE && memcmp(here->id, there->id, UUID_BYTES) == 0)
            return false;
    }
    return !(theirs->flags & LABEL_OPENING) &&
           theirs->members[found->index].generation > label->members[found->index].generation + 2;
}

int label_belongs(const struct label *label, const struct found_label *found, struct error *err)
{
    const struct label *theirs = &found->label;
    const struct label_member *entry = &label->members[found->index];
    if (memcmp(theirs->pool_id, label->pool_id, UUID_BYTES) != 0)
        return error_set(err, EINVAL, "it belongs to another pool, named %s", theirs->name);
    if (!entry->flags || memcmp(entry->id, theirs->members[found->index].id, UUID_BYTES) != 0)
        return error_set(err, ENOENT, "it is no longer a member of pool %s", label->name);
    /* One label may have been on its way to it. An opening adds at least two to the generation. */
    bool ancestor =
        theirs->history == label->parent_history && theirs->generation <= label->fork_generation + 1;
    bool last_seen_by_us = theirs->generation <= entry->generation + 1 && theirs->history != label->history &&
                           theirs->history != label->parent_history &&
                           theirs->fork_generation < label->fork_generation;
    if (theirs->history == label->history
            ? theirs->generation > label->generation || went_on_alone(label, found)
            : !ancestor && !last_seen_by_us) {
        error_format(err, EXDEV,
                     "it was written apart from the other members of pool %s, and histories never merge",
                     label->name);
        error_next(err, "import one set of members alone, and then replace the others with --force");
        return EXDEV;
    }
    return 0;
}

static void add_transfer(transfer_array *transfers, uint64_t disk, uint64_t offset, const uint8_t *bytes,
                         size_t pages)
{
    if (pages)
        *ARRAY_ADD(transfers) = (struct transfer){
            .disk = (uint8_t)disk, .offset = offset, .bytes = (uint8_t *)bytes, .pages = (uint32_t)pages};
}

/* Returns the disks that have it for good. */
static uint64_t write_to(struct store *store, uint64_t disks, uint64_t since, const uint8_t *bytes,
                         size_t pages)
{
    disks &= disks_intact(store, since);
    struct page *first_pages[POOL_MEMBERS_MAX];
    transfer_array transfers = {0};
    BITS_EACH (i, disks) {
        first_pages[i] = page_take(&store->pages);
        memcpy(first_pages[i]->bytes, bytes, PAGE_BYTES);
        label_address(first_pages[i]->bytes, (unsigned)i);
        uint64_t offset = LABEL_OFFSET + store->disks[i].label_slot * LABEL_BYTES_MAX;
        add_transfer(&transfers, i, offset, first_pages[i]->bytes, 1);
        add_transfer(&transfers, i, offset + PAGE_BYTES, bytes + PAGE_BYTES, pages - 1);
    }
    transfers_run(store, MEMBER_WRITE, transfers.at, transfers.count);
    disks_sync(store, disks);
    BITS_EACH (i, disks)
        page_drop(&store->pages, first_pages[i]);
    free(transfers.at);
    return store->stopped ? 0 : disks & disks_intact(store, since);
}

/* A new member gets the label first, or a crash could leave it listed and impossible to recognise. */
static uint64_t write_everywhere(struct store *store)
{
    uint64_t disks = store->live, since = store->changes, fresh = 0;
    uint8_t *bytes = must_alloc_pages(LABEL_BYTES_MAX / PAGE_BYTES);
    size_t pages = label_encode(&store->label, bytes) / PAGE_BYTES;
    BITS_EACH (i, disks)
        fresh |= store->label.members[i].generation ? 0 : BIT(i);
    uint64_t reached = write_to(store, fresh, since, bytes, pages);
    reached |= write_to(store, disks & ~fresh, since, bytes, pages);
    free(bytes);
    return reached & disks_intact(store, since);
}

/* One generation. A member that had no label of ours gets a second, so that both of its slots are ours. */
static bool write_generation(struct store *store)
{
    store->label_dirty = false;
    store->label.generation++;
    uint64_t reached = write_everywhere(store);
    BITS_EACH (i, reached) {
        store->label.members[i].generation = store->label.generation;
        store->disks[i].label_slot ^= 1;
        store->label_dirty |= !store->disks[i].labelled;
        store->disks[i].labelled = true;
    }
    return reached;
}

/* EAGAIN if there is no member to write to; the label is then still dirty. */
static int write_locked(struct store *store)
{
    do {
        if (store->stopped)
            return ESHUTDOWN;
        store->label_dirty |= !store->live;
        if (!store->live)
            return EAGAIN;
        store->label_unconfirmed |= store->label_dirty;
        bool reached = write_generation(store);
        store->label_dirty |= !reached;
    } while (store->label_dirty);
    if (store->label_unconfirmed && store->host.confirm &&
        store->host.confirm(store->host.context, store->label.pool_id, store->label.generation))
        store_stop(store, "a change of membership could not be recorded");
    store->label_unconfirmed = false;
    return store->stopped ? ESHUTDOWN : 0;
}

int label_write(struct store *store)
{
    lock_take(&store->locks, LOCK_LABEL, LOCK_EXCLUSIVE);
    int status = write_locked(store);
    lock_release(&store->locks, LOCK_LABEL);
    return status == EAGAIN ? label_settle(store) : status;
}

void label_renew_both_slots(struct store *store)
{
    BITS_EACH (i, store->live)
        store->disks[i].labelled = false;
    store->label_dirty = true;
}

int label_try_settle(struct store *store)
{
    int status = 0;
    while (!status && !store->stopped && (store->label_dirty || store->label_unconfirmed)) {
        lock_take(&store->locks, LOCK_LABEL, LOCK_EXCLUSIVE);
        status = store->label_dirty ? write_locked(store) : 0;
        lock_release(&store->locks, LOCK_LABEL);
    }
    return store->stopped ? ESHUTDOWN : status;
}

int label_settle(struct store *store)
{
    int status;
    while ((status = label_try_settle(store)) == EAGAIN) {
        if (!store->live)
            store_pause(store, NEVER);
    }
    return status;
}

int label_blank(struct sched *sched, struct member *member)
{
    int status = 0;
    for (unsigned slot = 0; slot < 2 && !status; slot++)
        status = member_transfer(sched, member, MEMBER_WRITE, LABEL_OFFSET + slot * LABEL_BYTES_MAX,
                                 (void *)zero_page, PAGE_BYTES);
    return status;
}

void label_erase(struct store *store, uint64_t disks)
{
    transfer_array transfers = {0};
    BITS_EACH (i, disks & store->live) {
        add_transfer(&transfers, i, LABEL_OFFSET, zero_page, 1);
        add_transfer(&transfers, i, LABEL_OFFSET + LABEL_BYTES_MAX, zero_page, 1);
    }
    transfers_run(store, MEMBER_WRITE, transfers.at, transfers.count);
    disks_sync(store, disks);
    free(transfers.at);
}
