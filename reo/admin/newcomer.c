/* Looking at a disk that is not in service, and letting it join. */
#include "reo/admin/newcomer.h"

#include "reo/admin/admin.h"
#include "reo/base/units.h"
#include "reo/identity.h"

#define SLABS_MIN 8

int member_identify(struct sched *sched, struct member *member, struct member_identity *identity,
                    struct error *err)
{
    struct found_label *found;
    int status = label_read(sched, member, &found, err);
    if (status)
        return status;
    const struct pool_format *format = &found->label.format;
    const struct members_section *section = &found->label.members;
    const struct member_entry *entry = &section->entries[found->index];
    *identity = (struct member_identity){.generation = section->generation,
                                         .released = section->flags & LABEL_RELEASED,
                                         .encrypted = format_encrypted(format),
                                         .envelope = format->envelope};
    memcpy(identity->pool_id, format->pool_id, UUID_BYTES);
    memcpy(identity->member_id, entry->id, UUID_BYTES);
    text_copy(identity->pool_name, sizeof identity->pool_name, format->name);
    text_copy(identity->location, sizeof identity->location, entry->location);
    for (unsigned i = 0; i < POOL_MEMBERS_MAX; i++)
        identity->member_count += section->entries[i].flags != 0;
    found_label_free(found);
    return 0;
}

static int check_label(struct pool *pool, struct member *member, bool force, struct error *err)
{
    struct found_label *found;
    int status = label_read(pool->store.sched, member, &found, err);
    if (status && status != ENOTSUP)
        return status == ENOENT ? 0 : status;
    int belongs = found ? label_belongs(pool->store.members, found, NULL) : EINVAL;
    status = 0;
    if (!belongs && (!force || disk_is_live(pool->store.members, found->index) ||
                     disk_aside(pool->store.members, found->index))) {
        status = error_set(err, EEXIST, "%s is already a member of pool %s", member->location,
                           pool->store.format->name);
        error_next(err, "to bring an absent member back, use reoctl member insert");
    } else if (belongs && belongs != ENOENT && !force) {
        status = error_set(err, EPERM, "%s holds pool %s", member->location,
                           found ? found->label.format.name : "of a later release");
        error_next(err, "import that pool, or overwrite it with --force");
    }
    found_label_free(found);
    return status;
}

int newcomer_check(struct pool *pool, struct member *member, bool force, struct error *err)
{
    const struct pool_format *format = pool->store.format;
    char has[UNIT_TEXT_BYTES], needs[UNIT_TEXT_BYTES];
    uint64_t least = max_u64(slab_offset(format, SLABS_MIN),
                             format->slab_bytes >= SLAB_BYTES_MIN ? POOL_MEMBER_BYTES_MIN : 0);
    if (member->size_bytes < least)
        return error_set(err, EINVAL, "%s is too small: it has %s, and a member needs %s", member->location,
                         size_format(member->size_bytes, has), size_format(least, needs));
    int status = check_label(pool, member, force, err);
    return status ? status : pool_check_stranger(pool, member, false, err);
}

int newcomer_enlist(struct pool *pool, const struct member *member, uint32_t flags, unsigned *index,
                    struct error *err)
{
    int disk = disk_enlist(pool->store.members, member, flags);
    if (disk < 0)
        return error_set(err, EINVAL, "a pool has at most %d members", POOL_MEMBERS_MAX);
    pool->redo_postponed &= ~BIT(disk);
    *index = (unsigned)disk;
    return 0;
}

void newcomer_unlist(struct pool *pool, unsigned index)
{
    disk_unlist(pool->store.members, index);
    pool->health.valid = false;
}

int newcomer_erase(struct pool *pool, struct member *member, struct error *err)
{
    struct sched *sched = pool->store.sched;
    int status = member_wipe_signatures(member, err);
    if (status) {
        error_context(err, "%s", member->location);
        return status;
    }
    uint8_t *zeros = memset(must_alloc_pages(MEMBER_ZEROS_BYTES / PAGE_BYTES), 0, MEMBER_ZEROS_BYTES);
    status = member_transfer(sched, member, MEMBER_WRITE, 0, zeros, MEMBER_ZEROS_BYTES);
    if (!status)
        status = label_blank(sched, member);
    free(zeros);
    return status ? error_set(err, status, "cannot write to %s: %s", member->location, strerror(status)) : 0;
}

int newcomer_clear_log(struct pool *pool, struct member *member, int as_index, struct error *err)
{
    int status = log_clear(pool->store.log, member, as_index);
    if (status && !pool->store.stopped)
        return error_set(err, status, "cannot clear the log area of %s: %s", member->location,
                         strerror(status));
    return store_error(&pool->store, status ? ESHUTDOWN : 0, err);
}

int newcomer_prepare(struct pool *pool, struct member *member, bool force, struct error *err)
{
    int status = newcomer_check(pool, member, force, err);
    status = status ? status : newcomer_erase(pool, member, err);
    return status ? status : newcomer_clear_log(pool, member, -1, err);
}

int newcomer_join(struct pool *pool, struct member *member, uint32_t flags, bool force, unsigned *index,
                  struct error *err)
{
    int status = newcomer_enlist(pool, member, flags, index, err);
    if (!status) {
        newcomer_unlist(pool, *index); /* there is room; no label may list it before it is ready */
        status = newcomer_prepare(pool, member, force, err);
    }
    if (!status)
        status = newcomer_enlist(pool, member, flags, index, err);
    if (status) {
        member_close(member);
        return status;
    }
    disk_attach(pool->store.members, *index, member);
    return labels_update(pool, err);
}
