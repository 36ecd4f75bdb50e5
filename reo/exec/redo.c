/*
 * Finishing the updates that a member may have missed, from its images.
 *
 * First every image whose update is still its row's last is written to its place. The others are only
 * compared with their places, and after all of those: an update that was tried again leaves the same page in
 * both slots. A page stops being stale only once what was written over it is synced. Nobody else writes to
 * the member meanwhile.
 */
#include "reo/exec/exec.h"

struct redo {
    struct exec *exec;
    uint64_t since;
    image_array seen;   /* those that describe their rows' pages */
    image_array unsure; /* to be compared */
    image_array stale;  /* written over pages that are marked so */
    uint64_t to_erase;  /* groups */
};

/* The image is of this page as its row has it now, as far as the row's checksum can tell. The band is locked.
 */
typedef void image_action(struct redo *redo, struct row *row, const struct image *image,
                          struct location home);

struct overlay_page {
    struct hash_node node;
    uint8_t bytes[PAGE_BYTES];
};

static uint64_t overlay_key(unsigned disk, uint64_t offset)
{
    return offset | disk;
}

void overlay_put(struct exec *exec, struct location home, const uint8_t *bytes)
{
    uint64_t key = overlay_key(home.disk, home.offset);
    if (HASH_FIND(struct overlay_page, &exec->overlay, key))
        return;
    struct overlay_page *page = *ARRAY_ADD(&exec->overlay_pages) = must_alloc(sizeof *page);
    memcpy(page->bytes, bytes, PAGE_BYTES);
    hash_insert(&exec->overlay, &page->node, key);
}

void images_overlay(const struct exec *exec, struct transfer *transfer)
{
    const struct overlay_page *page =
        HASH_FIND(struct overlay_page, &exec->overlay, overlay_key(transfer->disk, transfer->offset));
    if (page) {
        memcpy(transfer->bytes, page->bytes, PAGE_BYTES);
        transfer->status = 0;
    }
}

/* Not if absent members leave no parity to settle it: the doubt would only make the pool unavailable. */
static void cast_doubt(struct exec *exec, const struct row *row, unsigned page)
{
    const struct segment *segment = row->segment;
    uint32_t missing = row_optional(row, page) ? 0 : 1u << row_position(row, page);
    for (unsigned i = 0; i < layout_required(row->layout); i++) {
        struct place place = column_place(&segment->columns[i], row_region(row->layout, row->number));
        missing |= disk_is_live(exec->store->members, place.disk) ? 0 : 1u << i;
    }
    if (exec->store->read_only || code_margin(segment->base->code, missing) < 0)
        return;
    store_reached(exec->store, "image in doubt");
    row_cast_doubt(exec, row, row_position(row, page));
}

enum likeness {
    HOME_IS_WRONG,
    HOME_PASSES, /* the row's CRC, and is another page than the image */
    HOME_IS_IMAGE,
};

static enum likeness look_at_home(struct exec *exec, const struct row *row, const struct image *image,
                                  struct location home)
{
    struct store *store = exec->store;
    struct page *page = page_take(&store->pages);
    enum likeness likeness = HOME_IS_WRONG;
    if (!disk_transfer(store->members, MEMBER_READ, home.disk, home.offset, page->bytes, 1) &&
        row_page_matches(exec, row, image->page, page->bytes)) {
        bool same = image->bytes ? memcmp(page->bytes, image->bytes, PAGE_BYTES) == 0
                                 : image_is(store, image, page->bytes);
        likeness = same ? HOME_IS_IMAGE : HOME_PASSES;
    }
    page_drop(&store->pages, page);
    return likeness;
}

static bool in_log(const struct exec *exec, const struct row *row)
{
    for (unsigned index = 0; index < row->layout->code->data_pages; index++) {
        if (exec->page_is_dirty(exec->context,
                                layout_address(row->layout, row->segment->node.key, row->number, index)))
            return true;
    }
    return false;
}

/*
 * An image of the first release has only a CRC, and may be a later one under an old directory. If its place
 * passes too, either may be the right page, and the parity decides. But a degraded row must be whole first,
 * if its update may be unfinished: then the log still has its pages.
 */
static bool worth_writing(struct exec *exec, const struct row *row, const struct image *image,
                          struct location home)
{
    if (image->has_sum || row->pages[image->page].state == PAGE_STALE)
        return true;
    enum likeness likeness = look_at_home(exec, row, image, home);
    if (likeness != HOME_PASSES)
        return likeness == HOME_IS_WRONG;
    cast_doubt(exec, row, image->page);
    return row->segment->disks & ~disks_live(exec->store->members) && in_log(exec, row);
}

static void write_image(struct redo *redo, struct row *row, const struct image *image, struct location home)
{
    struct store *store = redo->exec->store;
    struct image listed = *image;
    listed.bytes = NULL;
    *ARRAY_ADD(&redo->seen) = listed;
    if (!image->bytes || row->stamp != image->stamp) {
        *ARRAY_ADD(&redo->unsure) = listed;
        return;
    }
    if (!worth_writing(redo->exec, row, image, home))
        return;
    if (store->read_only) {
        overlay_put(redo->exec, home, image->bytes);
        return;
    }
    store_reached(store, "image redone");
    disk_transfer(store->members, MEMBER_WRITE, home.disk, home.offset, image->bytes, 1);
    if (row->pages[image->page].state == PAGE_STALE)
        *ARRAY_ADD(&redo->stale) = listed;
}

static void set_state(struct redo *redo, struct row *row, const struct image *image, enum page_state state)
{
    struct exec *exec = redo->exec;
    if (!(disks_intact(exec->store->members, redo->since) & BIT(image->disk)) || row_wiped(exec, row))
        return;
    store_reached(exec->store, state == PAGE_STALE ? "image missed" : "stale page redone");
    row->pages[image->page].state = (uint8_t)state;
    struct txn *txn = txn_begin(exec->store);
    row_put_record(txn, exec, row, true);
    txn_commit(txn);
}

/* Then that one decides about the page. Stamps count up from a random number at each opening. */
static bool has_later_image(const struct redo *redo, const struct image *image)
{
    for (const struct image *other = redo->seen.at; other < redo->seen.at + redo->seen.count; other++) {
        if (other->segment == image->segment && other->row == image->row && other->page == image->page &&
            other->stamp - image->stamp - 1 < UINT32_MAX)
            return true;
    }
    return false;
}

/* The row has changed since, or the image is gone. Whether the write arrived shows on the page itself. */
static void check_arrival(struct redo *redo, struct row *row, const struct image *image, struct location home)
{
    if (row->pages[image->page].state != PAGE_LIVE)
        return;
    enum likeness likeness = look_at_home(redo->exec, row, image, home);
    if (likeness == HOME_IS_WRONG || (likeness == HOME_PASSES && row->stamp == image->stamp))
        set_state(redo, row, image, PAGE_STALE);
    /* The page is a later one than the image; or an earlier one, if the row went on without the member. */
    else if (likeness == HOME_PASSES && disk_has(redo->exec->store->members, home.disk, MEMBER_RETURNING) &&
             !has_later_image(redo, image))
        cast_doubt(redo->exec, row, image->page);
}

static void confirm(struct redo *redo, struct row *row, const struct image *image, struct location home)
{
    (void)home;
    if (row->stamp == image->stamp && row->pages[image->page].state == PAGE_STALE)
        set_state(redo, row, image, PAGE_LIVE);
}

static bool describes(const struct row *row, const struct image *image, struct location home)
{
    const struct row_page *state = &row->pages[image->page];
    return home.disk == image->disk && (state->state == PAGE_LIVE || state->state == PAGE_STALE) &&
           state->checksum == row_checksum(row, image->page, row->keyed ? image->sum : image->crc) &&
           !column_donated(row->segment, row_position(row, image->page));
}

struct pass {
    struct redo *redo;
    const struct image *images;
    image_action *action;
};

static int visit_image(void *argument, size_t index)
{
    const struct pass *pass = argument;
    const struct image *image = &pass->images[index];
    struct exec *exec = pass->redo->exec;
    struct segment *segment = segment_find(&exec->segments, image->segment);
    if (!segment || image->row >= segment->layout->bands * segment->layout->band_rows)
        return 0;
    uint64_t lock = band_lock(image->segment, image->row / segment->layout->band_rows);
    bands_lock(exec, &lock, 1);
    int status = 0;
    if ((segment = segment_find(&exec->segments, image->segment)) &&
        image->page < segment->layout->code->pages) {
        struct row *row = row_create(exec, segment, image->row);
        status = row_read_record(exec, row);
        struct location home = row_locate(exec, row, image->page);
        if (!status && describes(row, image, home))
            pass->action(pass->redo, row, image, home);
        row_free(exec, row);
    }
    bands_unlock(exec, &lock, 1);
    return status == EIO ? 0 : status;
}

static int run_pass(struct redo *redo, const struct image *images, size_t count, image_action *action)
{
    return fibers_each(redo->exec->store->sched, count, visit_image, &(struct pass){redo, images, action});
}

static int write_images(struct redo *redo, unsigned disk)
{
    struct store *store = redo->exec->store;
    uint8_t *bytes = must_alloc_pages(GROUP_IMAGES);
    int status = 0;
    for (size_t group = 0, count; group < images_groups(store) && !status; group++) {
        struct image images[GROUP_IMAGES];
        bool unreadable = images_read_group(store, disk, group, images, bytes, &count) == EIO;
        /* Any page that it listed may be missing, and only a keyed checksum is sure to show that. */
        if (unreadable && !format_all_keyed(store->format) && !store->read_only)
            disk_suspect(store->members, disk);
        if (unreadable || (count && !images[0].has_sum))
            redo->to_erase |= BIT(group);
        status = run_pass(redo, images, count, write_image);
    }
    free(bytes);
    return status;
}

static int settle(struct redo *redo, unsigned disk)
{
    struct store *store = redo->exec->store;
    int status = run_pass(redo, redo->unsure.at, redo->unsure.count, check_arrival);
    disks_sync(store->members, BIT(disk));
    if (status || (status = run_pass(redo, redo->stale.at, redo->stale.count, confirm)))
        return status;
    /* The marks, before the slots are used again. A spare may be back while no member is there to take the
     * log. */
    status = log_wait(store->log, log_push(store->log), true, request_deadline(store));
    if (!status && redo->to_erase && !(status = labels_try_settle(store->members))) {
        /* A directory without sums must not come to lie over the images that follow. */
        BITS_EACH (group, disks_intact(store->members, redo->since) & BIT(disk) ? redo->to_erase : 0)
            images_erase_group(store, disk, group);
        disks_sync(store->members, BIT(disk));
    }
    if (!status && !(disks_intact(store->members, redo->since) & BIT(disk)))
        return DISTURBED;
    return status;
}

int images_redo(struct exec *exec, unsigned disk)
{
    struct store *store = exec->store;
    struct redo redo = {.exec = exec, .since = members_changes(store->members)};
    int status = write_images(&redo, disk);
    if (!status && !store->read_only && !(status = settle(&redo, disk)))
        disk_end_redo(store->members, disk);
    free(redo.seen.at);
    free(redo.unsure.at);
    free(redo.stale.at);
    return status;
}
