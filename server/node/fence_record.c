/* There are two copies, synced one after the other, so that a torn write or a bad sector leaves one. */
#include "server/node/fence_record.h"

#include "backend/io.h"
#include "reo/base/codec.h"
#include "reo/base/page.h"

#define RECORD_MAGIC UINT64_C(0x45434e45464f4552) /* "REOFENCE" */
#define RECORD_VERSION 1
#define CHECKED_BYTES (PAGE_BYTES - 4)

static const uint64_t copy_offsets[] = {FENCE_AREA_START, FENCE_AREA_START + 32 * KIB};

static int decode(const uint8_t page[PAGE_BYTES], struct fence_record *record)
{
    struct decoder in = {.bytes = page, .size = CHECKED_BYTES},
                   tail = {.bytes = page + CHECKED_BYTES, .size = 4};
    if (get_uint(&in, 8) != RECORD_MAGIC || get_uint(&tail, 4) != crc32c(page, CHECKED_BYTES))
        return ENOENT;
    if (get_uint(&in, 4) != RECORD_VERSION)
        return ENOTSUP;
    record->sequence = get_uint(&in, 8);
    get_bytes(&in, record->fence.authority, FENCE_AUTHORITY_BYTES);
    record->fence.term = get_uint(&in, 8);
    return 0;
}

int fence_record_load(struct sched *sched, struct member *disk, struct fence_record *record,
                      struct error *err)
{
    size_t unreadable = 0;
    *record = (struct fence_record){0};
    if (disk->size_bytes < FENCE_AREA_END)
        return error_set(err, EINVAL, "too small to be a member");
    for (size_t i = 0; i < COUNT_OF(copy_offsets); i++) {
        uint8_t page[PAGE_BYTES];
        struct fence_record copy;
        if (member_transfer(sched, disk, MEMBER_READ, copy_offsets[i], page, sizeof page)) {
            unreadable++;
            continue;
        }
        int status = decode(page, &copy);
        if (status == ENOTSUP)
            return error_set(err, ENOTSUP, "it was last served by a later version of reo-node");
        if (!status && copy.sequence > record->sequence)
            *record = copy;
    }
    if (unreadable == COUNT_OF(copy_offsets))
        return error_set(err, ENODEV, "neither copy of its fence record can be read");
    return 0;
}

int fence_record_store(struct sched *sched, struct member *disk, struct fence_record *record,
                       const struct fence *fence, struct error *err)
{
    uint8_t page[PAGE_BYTES] = {0};
    struct encoder out = {.bytes = page, .size = sizeof page};
    put_uint(&out, RECORD_MAGIC, 8);
    put_uint(&out, RECORD_VERSION, 4);
    put_uint(&out, record->sequence + 1, 8);
    put_bytes(&out, fence->authority, FENCE_AUTHORITY_BYTES);
    put_uint(&out, fence->term, 8);
    out.used = CHECKED_BYTES;
    put_uint(&out, crc32c(page, CHECKED_BYTES), 4);
    for (size_t i = 0; i < COUNT_OF(copy_offsets); i++) {
        int status = member_transfer(sched, disk, MEMBER_WRITE, copy_offsets[i], page, sizeof page);
        if (status || (status = member_transfer(sched, disk, MEMBER_SYNC, 0, NULL, 0)))
            return error_set(err, ENODEV, "cannot write the fence record: %s", strerror(status));
    }
    *record = (struct fence_record){record->sequence + 1, *fence};
    return 0;
}
