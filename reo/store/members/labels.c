/* Reading and writing labels. A write goes to the slot that does not hold the member's newest label. */
#include "reo/store/members/state.h"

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
        free(found->label.tree.extents.at);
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
        if (!status && (!*found || next->label.members.generation > (*found)->label.members.generation)) {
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

static void add_transfer(transfer_array *transfers, uint64_t disk, uint64_t offset, const uint8_t *bytes,
                         size_t pages)
{
    if (pages)
        *ARRAY_ADD(transfers) = (struct transfer){
            .disk = (uint8_t)disk, .offset = offset, .bytes = (uint8_t *)bytes, .pages = (uint32_t)pages};
}

/* Returns the disks that have it for good. */
static uint64_t write_to(struct members *members, uint64_t disks, uint64_t since, const uint8_t *bytes,
                         size_t pages)
{
    disks &= disks_intact(members, since);
    struct page *first_pages[POOL_MEMBERS_MAX];
    transfer_array transfers = {0};
    BITS_EACH (i, disks) {
        first_pages[i] = page_take(&members->store->pages);
        memcpy(first_pages[i]->bytes, bytes, PAGE_BYTES);
        label_address(first_pages[i]->bytes, (unsigned)i);
        uint64_t offset = LABEL_OFFSET + members->disks[i].label_slot * LABEL_BYTES_MAX;
        add_transfer(&transfers, i, offset, first_pages[i]->bytes, 1);
        add_transfer(&transfers, i, offset + PAGE_BYTES, bytes + PAGE_BYTES, pages - 1);
    }
    transfers_run(members, MEMBER_WRITE, transfers.at, transfers.count);
    disks_sync(members, disks);
    BITS_EACH (i, disks)
        page_drop(&members->store->pages, first_pages[i]);
    free(transfers.at);
    return members->store->stopped ? 0 : disks & disks_intact(members, since);
}

/* Returns its length in pages. */
static size_t encode_present_label(const struct members *members, uint8_t *bytes)
{
    struct label *label = must_alloc(sizeof *label);
    label->format = *members->store->format;
    label->members = members->section;
    members->hooks.describe(members->store, label);
    size_t length = label_encode(label, bytes);
    free(label);
    return length / PAGE_BYTES;
}

/* A new member gets the label first, or a crash could leave it listed and impossible to recognise. */
static uint64_t write_everywhere(struct members *members)
{
    uint64_t disks = members->live, since = members->changes, fresh = 0;
    uint8_t *bytes = must_alloc_pages(LABEL_BYTES_MAX / PAGE_BYTES);
    size_t pages = encode_present_label(members, bytes);
    BITS_EACH (i, disks) {
        if (!members->section.entries[i].generation)
            fresh |= BIT(i);
    }
    uint64_t reached = write_to(members, fresh, since, bytes, pages);
    reached |= write_to(members, disks & ~fresh, since, bytes, pages);
    free(bytes);
    return reached & disks_intact(members, since);
}

/* One generation. A member that had no label of ours gets a second, so that both of its slots are ours. */
static bool write_generation(struct members *members)
{
    members->labels_outdated = false;
    members->section.generation++;
    members->readmitted_in_label |= members->readmitted;
    members->readmitted = 0;
    /* Noted before the wait: whoever asks for both slots meanwhile has a change that this label lacks. */
    uint64_t unlabelled = 0;
    BITS_EACH (i, members->live) {
        unlabelled |= members->disks[i].labelled ? 0 : BIT(i);
        members->disks[i].labelled = true;
    }
    uint64_t reached = write_everywhere(members);
    BITS_EACH (i, unlabelled & ~reached)
        members->disks[i].labelled = false;
    members->labels_outdated |= (unlabelled & reached) != 0;
    if (reached)
        members->readmitted_in_label = 0;
    BITS_EACH (i, reached) {
        members->section.entries[i].generation = members->section.generation;
        members->disks[i].label_slot ^= 1;
    }
    return reached;
}

static void confirm_with_host(struct members *members)
{
    struct store *store = members->store;
    const struct pool_host *host = &store->host;
    if (host->confirm &&
        host->confirm(host->context, store->format->pool_id, members->section.generation) != 0)
        store_stop(store, "a change of membership could not be recorded");
}

/* EAGAIN if there is no member to write to; the labels are then outdated. */
static int write_locked(struct members *members)
{
    do {
        if (members->store->stopped)
            return ESHUTDOWN;
        if (!members->live) {
            members->labels_outdated = true;
            return EAGAIN;
        }
        members->labels_unconfirmed |= members->labels_outdated;
        if (!write_generation(members))
            members->labels_outdated = true;
    } while (members->labels_outdated);
    if (members->labels_unconfirmed)
        confirm_with_host(members);
    members->labels_unconfirmed = false;
    return members->store->stopped ? ESHUTDOWN : 0;
}

uint64_t labels_generation(const struct members *members)
{
    return members->section.generation;
}

uint32_t labels_flags(const struct members *members)
{
    return members->section.flags;
}

void labels_set_flags(struct members *members, uint32_t flags)
{
    members->section.flags = flags;
}

void labels_outdate(struct members *members)
{
    members->labels_outdated = true;
}

bool labels_are_outdated(const struct members *members)
{
    return members->labels_outdated;
}

int labels_write(struct members *members)
{
    lock_take(&members->label_lock, LOCK_EXCLUSIVE);
    int status = write_locked(members);
    lock_release(&members->label_lock);
    return status == EAGAIN ? labels_settle(members) : status;
}

void labels_outdate_both_slots(struct members *members)
{
    BITS_EACH (i, members->live)
        members->disks[i].labelled = false;
    members->labels_outdated = true;
}

int labels_try_settle(struct members *members)
{
    int status = 0;
    while (!status && !members->store->stopped && (members->labels_outdated || members->labels_unconfirmed)) {
        lock_take(&members->label_lock, LOCK_EXCLUSIVE);
        status = members->labels_outdated ? write_locked(members) : 0;
        lock_release(&members->label_lock);
    }
    return members->store->stopped ? ESHUTDOWN : status;
}

int labels_settle(struct members *members)
{
    int status;
    while ((status = labels_try_settle(members)) == EAGAIN) {
        if (!members->live)
            store_pause(members->store, NEVER);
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

void labels_erase_and_stop(struct members *members)
{
    transfer_array transfers = {0};
    lock_take(&members->label_lock, LOCK_EXCLUSIVE);
    uint64_t disks = members->live;
    BITS_EACH (i, disks) {
        add_transfer(&transfers, i, LABEL_OFFSET, zero_page, 1);
        add_transfer(&transfers, i, LABEL_OFFSET + LABEL_BYTES_MAX, zero_page, 1);
    }
    transfers_run(members, MEMBER_WRITE, transfers.at, transfers.count);
    disks_sync(members, disks);
    store_stop(members->store, NULL);
    lock_release(&members->label_lock);
    free(transfers.at);
}
