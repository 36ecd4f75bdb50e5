#include "reo/store/label.h"

#include <inttypes.h>

#define LABEL_MAGIC UINT64_C(0x4c4542414c4f4552) /* "REOLABEL" */
#define LABEL_VERSION 1
#define KEYED 0x80 /* added to the byte before a checksum that has 8 bytes */
#define LATER_FIELDS_BYTES 24

/* The header is: magic, version, length, the body's CRC, the member's index, the header's CRC. */
#define INDEX_AT 20
#define HEADER_CRC_AT 24
#define HEADER_BYTES 28

static void encode_member(struct encoder *out, const struct label_member *member)
{
    put_uint(out, member->flags, 4);
    if (!(member->flags & MEMBER_LISTED))
        return;
    put_bytes(out, member->id, UUID_BYTES);
    put_uint(out, member->slabs, 4);
    put_uint(out, member->replaces, 1);
    const uint64_t numbers[] = {member->generation,  member->log_tail,     member->left,
                                member->read_errors, member->write_errors, member->checksum_errors};
    for (size_t i = 0; i < COUNT_OF(numbers); i++)
        put_uint(out, numbers[i], 8);
    put_text(out, member->location);
    put_text(out, member->domain);
    put_text(out, member->serial);
}

static void decode_member(struct decoder *in, const struct label *label, struct label_member *member)
{
    member->flags = (uint32_t)get_uint(in, 4);
    if (!(member->flags & MEMBER_LISTED)) {
        member->flags = 0;
        return;
    }
    get_bytes(in, member->id, UUID_BYTES);
    member->slabs = (uint32_t)get_uint(in, 4);
    member->replaces = (uint8_t)get_uint(in, 1);
    uint64_t *const numbers[] = {&member->generation,  &member->log_tail,     &member->left,
                                 &member->read_errors, &member->write_errors, &member->checksum_errors};
    for (size_t i = 0; i < COUNT_OF(numbers); i++)
        *numbers[i] = get_uint(in, 8);
    get_text(in, member->location, sizeof member->location);
    get_text(in, member->domain, sizeof member->domain);
    get_text(in, member->serial, sizeof member->serial);
    in->failed |= member->slabs > MEMBER_SLABS_MAX || member->log_tail >= label->log_bytes ||
                  member->log_tail % PAGE_BYTES ||
                  (member->replaces >= POOL_MEMBERS_MAX && member->replaces != NO_DISK);
}

static void encode_extent(struct encoder *out, const struct extent *extent)
{
    struct checksum checksum = extent->bitmap_checksum;
    put_uint(out, extent->bitmap_slot | (checksum.keyed ? KEYED : 0), 1);
    put_uint(out, checksum.value, checksum_bytes(checksum.keyed));
    put_uint(out, extent->copy_count, 1);
    for (unsigned i = 0; i < extent->copy_count; i++) {
        put_uint(out, extent->copies[i].place.disk, 1);
        put_uint(out, extent->copies[i].place.slab, 4);
        put_uint(out, extent->copies[i].stale_since, 8);
    }
}

static void decode_extent(struct decoder *in, const struct label *label, struct extent *extent)
{
    memset(extent, 0, sizeof *extent);
    uint64_t slot = get_uint(in, 1);
    bool keyed = slot & KEYED;
    extent->bitmap_slot = (uint8_t)(slot & ~KEYED);
    extent->bitmap_checksum = (struct checksum){get_uint(in, checksum_bytes(keyed)), keyed};
    extent->copy_count = (unsigned)get_uint(in, 1);
    in->failed |= extent->bitmap_slot > EXTENT_EMPTY || extent->copy_count > POOL_MEMBERS_MAX;
    for (unsigned i = 0; i < extent->copy_count && !in->failed; i++) {
        struct extent_copy *copy = &extent->copies[i];
        copy->place.disk = (uint8_t)get_uint(in, 1);
        copy->place.slab = (uint32_t)get_uint(in, 4);
        copy->stale_since = get_uint(in, 8);
        in->failed |= copy->place.disk >= POOL_MEMBERS_MAX ||
                      copy->place.slab >= label->members[copy->place.disk].slabs;
    }
}

static const size_t wide_fields[] = {
    offsetof(struct label, generation),     offsetof(struct label, history),
    offsetof(struct label, parent_history), offsetof(struct label, fork_generation),
    offsetof(struct label, slab_bytes),     offsetof(struct label, log_bytes),
    offsetof(struct label, secret),         offsetof(struct label, epoch),
    offsetof(struct label, epoch_start),    offsetof(struct label, log_start),
    offsetof(struct label, tree_end),       offsetof(struct label, checkpoint),
};
static const size_t byte_fields[] = {
    offsetof(struct label, copies),
    offsetof(struct label, log_copies_wanted),
    offsetof(struct label, log_copies),
    offsetof(struct label, log_domains),
};

size_t label_encode(const struct label *label, uint8_t *bytes)
{
    struct encoder out = {.bytes = bytes, .size = LABEL_BYTES_MAX, .used = HEADER_BYTES};
    put_uint(&out, label->features.on[FEATURES_REQUIRED], 8);
    put_uint(&out, label->features.on[FEATURES_OPTIONAL], 8);
    put_bytes(&out, label->pool_id, UUID_BYTES);
    put_text(&out, label->name);
    put_uint(&out, label->flags, 4);
    for (size_t i = 0; i < COUNT_OF(wide_fields); i++)
        put_uint(&out, *(const uint64_t *)((const char *)label + wide_fields[i]), 8);
    for (size_t i = 0; i < COUNT_OF(byte_fields); i++)
        put_uint(&out, ((const uint8_t *)label)[byte_fields[i]], 1);
    put_uint(&out, label->root_level | (label->root.checksum.keyed ? KEYED : 0), 1);
    put_node_pointer(&out, label->root);
    put_uint(&out, POOL_MEMBERS_MAX, 2);
    for (unsigned i = 0; i < POOL_MEMBERS_MAX; i++)
        encode_member(&out, &label->members[i]);
    put_uint(&out, label->extents.count, 4);
    for (size_t i = 0; i < label->extents.count; i++)
        encode_extent(&out, &label->extents.at[i]);
    put_uint(&out, label->log_floor, 8);
    put_uint(&out, label->features.on[FEATURES_TO_WRITE], 8);
    put_uint(&out, label->features.converting, 8);
    put_uint(&out, label->tree_reach, 8);
    REQUIRE(!out.failed);

    struct encoder header = {.bytes = bytes, .size = HEADER_BYTES};
    put_uint(&header, LABEL_MAGIC, 8);
    put_uint(&header, LABEL_VERSION, 4);
    put_uint(&header, out.used, 4);
    put_uint(&header, crc32c(bytes + HEADER_BYTES, out.used - HEADER_BYTES), 4);
    size_t padded = divide_up(out.used, PAGE_BYTES) * PAGE_BYTES;
    memset(bytes + out.used, 0, padded - out.used);
    return padded;
}

void label_address(uint8_t *first_page, unsigned index)
{
    struct encoder out = {.bytes = first_page, .size = HEADER_BYTES, .used = INDEX_AT};
    put_uint(&out, index, 4);
    put_uint(&out, crc32c(first_page, HEADER_CRC_AT), 4);
}

struct header {
    uint32_t version, length, crc, index;
};

static bool decode_header(const uint8_t *bytes, struct header *header)
{
    struct decoder in = {.bytes = bytes, .size = HEADER_BYTES};
    uint64_t magic = get_uint(&in, 8);
    header->version = (uint32_t)get_uint(&in, 4);
    header->length = (uint32_t)get_uint(&in, 4);
    header->crc = (uint32_t)get_uint(&in, 4);
    header->index = (uint32_t)get_uint(&in, 4);
    return magic == LABEL_MAGIC && get_uint(&in, 4) == crc32c(bytes, HEADER_CRC_AT) &&
           header->length >= HEADER_BYTES && header->length <= LABEL_BYTES_MAX;
}

size_t label_length(const uint8_t *first_page)
{
    struct header header;
    return decode_header(first_page, &header) ? divide_up(header.length, PAGE_BYTES) * PAGE_BYTES : 0;
}

static bool size_valid(uint64_t bytes, uint64_t least, uint64_t most)
{
    return bytes >= least && bytes <= most && bytes % (64 * KIB) == 0;
}

static void decode_later_fields(struct decoder *in, struct label *label)
{
    label->by_first_release = in->size - in->used < LATER_FIELDS_BYTES;
    if (label->by_first_release) {
        label->flags &= ~(uint32_t)LABEL_OPENING; /* that release passes on flags that it does not know */
        return;
    }
    label->features.on[FEATURES_TO_WRITE] = get_uint(in, 8);
    label->features.converting = get_uint(in, 8);
    label->tree_reach = get_uint(in, 8);
}

static void decode_body(struct decoder *in, struct label *label)
{
    label->features.on[FEATURES_OPTIONAL] = get_uint(in, 8);
    get_bytes(in, label->pool_id, UUID_BYTES);
    get_text(in, label->name, sizeof label->name);
    label->flags = (uint32_t)get_uint(in, 4);
    for (size_t i = 0; i < COUNT_OF(wide_fields); i++)
        *(uint64_t *)((char *)label + wide_fields[i]) = get_uint(in, 8);
    for (size_t i = 0; i < COUNT_OF(byte_fields); i++)
        ((uint8_t *)label)[byte_fields[i]] = (uint8_t)get_uint(in, 1);
    uint64_t level = get_uint(in, 1);
    label->root_level = (uint8_t)(level & ~KEYED);
    label->root = get_node_pointer(in, level & KEYED);
    uint64_t members = get_uint(in, 2);
    in->failed |= members > POOL_MEMBERS_MAX || !size_valid(label->slab_bytes, 64 * KIB, 4 * GIB) ||
                  !size_valid(label->log_bytes, MIB, GIB) || label->root_level >= TREE_LEVELS_MAX ||
                  label->copies == 0 || label->copies > POOL_MEMBERS_MAX ||
                  label->log_start > label->tree_end;
    for (unsigned i = 0; i < members && !in->failed; i++)
        decode_member(in, label, &label->members[i]);
    uint64_t extents = get_uint(in, 4);
    in->failed |= extents > EXTENTS_MAX;
    for (uint64_t i = 0; i < extents && !in->failed; i++)
        decode_extent(in, label, ARRAY_ADD(&label->extents));
    label->log_floor = in->used < in->size ? get_uint(in, 8) : 0;
    decode_later_fields(in, label);
    checksum_key_derive(&label->key, label->secret);
}

int label_decode(const uint8_t *bytes, size_t length, struct label *label, unsigned *index, struct error *err)
{
    struct header header;
    if (length < HEADER_BYTES || !decode_header(bytes, &header) || header.length > length ||
        header.crc != crc32c(bytes + HEADER_BYTES, header.length - HEADER_BYTES))
        return error_set(err, ENOENT, "no pool label");
    struct decoder in = {.bytes = bytes, .size = header.length, .used = HEADER_BYTES};
    struct features features = {.on[FEATURES_REQUIRED] = get_uint(&in, 8)};
    uint64_t unknown = features_unknown(&features, FEATURES_REQUIRED);
    if (header.version != LABEL_VERSION || unknown) {
        error_format(err, ENOTSUP,
                     "the pool has format version %u and needs features 0x%" PRIx64
                     " that this release lacks",
                     header.version, unknown);
        error_next(err, "open it with the release that last wrote it, or a later one");
        return ENOTSUP;
    }
    memset(label, 0, sizeof *label);
    label->features = features;
    decode_body(&in, label);
    if (in.failed || header.index >= POOL_MEMBERS_MAX || !label->members[header.index].flags) {
        free(label->extents.at);
        label->extents.at = NULL;
        return error_set(err, ENOENT, "the pool label is malformed");
    }
    *index = header.index;
    return 0;
}

int label_check_writable(const struct label *label, struct error *err)
{
    uint64_t unknown = features_unknown(&label->features, FEATURES_TO_WRITE);
    if (!unknown)
        return 0;
    error_format(err, ENOTSUP, "writing to pool %s needs features 0x%" PRIx64 " that this release lacks",
                 label->name, unknown);
    error_next(err, "use the release that last wrote it, or read it after: reoctl pool import %s --read-only",
               label->name);
    return ENOTSUP;
}
