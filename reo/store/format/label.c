#include "reo/store/format/label.h"

#include <inttypes.h>

#define LABEL_MAGIC UINT64_C(0x4c4542414c4f4552) /* "REOLABEL" */
#define LABEL_VERSION 1
#define KEYED 0x80 /* added to the byte before a checksum that has 8 bytes */
#define LATER_FIELDS_BYTES 24

/* The header is: magic, version, length, the body's CRC, the member's index, the header's CRC. */
#define INDEX_AT 20
#define HEADER_CRC_AT 24
#define HEADER_BYTES 28

/* The log's part of a member's flags. */
#define FLAG_HOLDS_LOG (1u << 3)
#define FLAG_WHOLE_LOG (1u << 4)

static void encode_member(struct encoder *out, const struct label *label, unsigned index)
{
    const struct member_entry *member = &label->members.entries[index];
    if (!(member->flags & MEMBER_LISTED)) {
        put_uint(out, 0, 4);
        return;
    }
    uint32_t flags = member->flags;
    if (label->log.holders & BIT(index))
        flags |= FLAG_HOLDS_LOG;
    if (label->log.whole & BIT(index))
        flags |= FLAG_WHOLE_LOG;
    put_uint(out, flags, 4);
    put_bytes(out, member->id, UUID_BYTES);
    put_uint(out, member->slabs, 4);
    put_uint(out, member->replaces, 1);
    const uint64_t numbers[] = {member->generation,  label->log.tails[index], member->left,
                                member->read_errors, member->write_errors,    member->checksum_errors};
    for (size_t i = 0; i < COUNT_OF(numbers); i++)
        put_uint(out, numbers[i], 8);
    put_text(out, member->location);
    put_text(out, member->domain);
    put_text(out, member->serial);
}

static void decode_member(struct decoder *in, struct label *label, unsigned index)
{
    struct member_entry *member = &label->members.entries[index];
    uint32_t flags = (uint32_t)get_uint(in, 4);
    if (!(flags & MEMBER_LISTED))
        return;
    member->flags = flags & ~(FLAG_HOLDS_LOG | FLAG_WHOLE_LOG);
    if (flags & FLAG_HOLDS_LOG)
        label->log.holders |= BIT(index);
    if (flags & FLAG_WHOLE_LOG)
        label->log.whole |= BIT(index);
    get_bytes(in, member->id, UUID_BYTES);
    member->slabs = (uint32_t)get_uint(in, 4);
    member->replaces = (uint8_t)get_uint(in, 1);
    uint64_t *tail = &label->log.tails[index];
    uint64_t *const numbers[] = {&member->generation,   tail,
                                 &member->left,         &member->read_errors,
                                 &member->write_errors, &member->checksum_errors};
    for (size_t i = 0; i < COUNT_OF(numbers); i++)
        *numbers[i] = get_uint(in, 8);
    get_text(in, member->location, sizeof member->location);
    get_text(in, member->domain, sizeof member->domain);
    get_text(in, member->serial, sizeof member->serial);
    bool tail_valid = *tail < label->format.log_bytes && *tail % PAGE_BYTES == 0;
    bool replaces_valid = member->replaces < POOL_MEMBERS_MAX || member->replaces == NO_DISK;
    in->failed |= member->slabs > MEMBER_SLABS_MAX || !tail_valid || !replaces_valid;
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
    *extent = (struct extent){.stored_free_pages = FREE_PAGES_UNKNOWN};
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
                      copy->place.slab >= label->members.entries[copy->place.disk].slabs;
    }
}

static const size_t wide_fields[] = {
    offsetof(struct label, members.generation),     offsetof(struct label, members.history),
    offsetof(struct label, members.parent_history), offsetof(struct label, members.fork_generation),
    offsetof(struct label, format.slab_bytes),      offsetof(struct label, format.log_bytes),
    offsetof(struct label, format.secret),          offsetof(struct label, log.opening),
    offsetof(struct label, log.opening_start),      offsetof(struct label, log.start),
    offsetof(struct label, log.tree_end),           offsetof(struct label, tree.checkpoint),
};
static const size_t byte_fields[] = {
    offsetof(struct label, format.copies),
    offsetof(struct label, log.copies_wanted),
    offsetof(struct label, log.copies),
    offsetof(struct label, log.domains),
};

/* They only save reading the bitmaps, so a label that has no room for them does without. */
static void encode_free_pages(struct encoder *out, const struct tree_section *tree)
{
    if (out->size - out->used < tree->extents.count * 4)
        return;
    for (size_t i = 0; i < tree->extents.count; i++)
        put_uint(out, tree->extents.at[i].stored_free_pages, 4);
}

static void decode_free_pages(struct decoder *in, struct label *label)
{
    if (in->size - in->used < label->tree.extents.count * 4)
        return;
    for (size_t i = 0; i < label->tree.extents.count; i++) {
        uint32_t pages = label->tree.extents.at[i].stored_free_pages = (uint32_t)get_uint(in, 4);
        in->failed |= pages != FREE_PAGES_UNKNOWN && pages > label->format.slab_bytes / PAGE_BYTES;
    }
}

size_t label_encode(const struct label *label, uint8_t *bytes)
{
    struct encoder out = {.bytes = bytes, .size = LABEL_BYTES_MAX, .used = HEADER_BYTES};
    put_uint(&out, label->format.features.on[FEATURES_REQUIRED], 8);
    /* In the first sector, which every later label and every erasure overwrites, however short they are. */
    if (format_encrypted(&label->format))
        envelope_encode(&out, &label->format.envelope);
    put_uint(&out, label->format.features.on[FEATURES_OPTIONAL], 8);
    put_bytes(&out, label->format.pool_id, UUID_BYTES);
    put_text(&out, label->format.name);
    put_uint(&out, label->members.flags, 4);
    for (size_t i = 0; i < COUNT_OF(wide_fields); i++)
        put_uint(&out, *(const uint64_t *)((const char *)label + wide_fields[i]), 8);
    for (size_t i = 0; i < COUNT_OF(byte_fields); i++)
        put_uint(&out, ((const uint8_t *)label)[byte_fields[i]], 1);
    put_uint(&out, label->tree.root_level | (label->tree.root.checksum.keyed ? KEYED : 0), 1);
    put_node_pointer(&out, label->tree.root);
    put_uint(&out, POOL_MEMBERS_MAX, 2);
    for (unsigned i = 0; i < POOL_MEMBERS_MAX; i++)
        encode_member(&out, label, i);
    put_uint(&out, label->tree.extents.count, 4);
    for (size_t i = 0; i < label->tree.extents.count; i++)
        encode_extent(&out, &label->tree.extents.at[i]);
    put_uint(&out, label->log.floor, 8);
    put_uint(&out, label->format.features.on[FEATURES_TO_WRITE], 8);
    put_uint(&out, label->format.features.converting, 8);
    put_uint(&out, label->log.tree_reach, 8);
    encode_free_pages(&out, &label->tree);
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
    label->format.by_first_release = in->size - in->used < LATER_FIELDS_BYTES;
    if (label->format.by_first_release) {
        label->members.flags &=
            ~(uint32_t)LABEL_OPENING; /* that release passes on flags that it does not know */
        return;
    }
    label->format.features.on[FEATURES_TO_WRITE] = get_uint(in, 8);
    label->format.features.converting = get_uint(in, 8);
    label->log.tree_reach = get_uint(in, 8);
    decode_free_pages(in, label);
}

static void decode_body(struct decoder *in, struct label *label)
{
    if (format_encrypted(&label->format))
        envelope_decode(in, &label->format.envelope);
    label->format.features.on[FEATURES_OPTIONAL] = get_uint(in, 8);
    get_bytes(in, label->format.pool_id, UUID_BYTES);
    get_text(in, label->format.name, sizeof label->format.name);
    label->members.flags = (uint32_t)get_uint(in, 4);
    for (size_t i = 0; i < COUNT_OF(wide_fields); i++)
        *(uint64_t *)((char *)label + wide_fields[i]) = get_uint(in, 8);
    for (size_t i = 0; i < COUNT_OF(byte_fields); i++)
        ((uint8_t *)label)[byte_fields[i]] = (uint8_t)get_uint(in, 1);
    uint64_t level = get_uint(in, 1);
    label->tree.root_level = (uint8_t)(level & ~KEYED);
    label->tree.root = get_node_pointer(in, level & KEYED);
    uint64_t members = get_uint(in, 2);
    in->failed |= members > POOL_MEMBERS_MAX ||
                  !size_valid(label->format.slab_bytes, 64 * KIB, SLAB_BYTES_MAX) ||
                  !size_valid(label->format.log_bytes, MIB, GIB) ||
                  label->tree.root_level >= TREE_LEVELS_MAX || label->format.copies == 0 ||
                  label->format.copies > POOL_MEMBERS_MAX || label->log.start > label->log.tree_end;
    for (unsigned i = 0; i < members && !in->failed; i++)
        decode_member(in, label, i);
    uint64_t extents = get_uint(in, 4);
    in->failed |= extents > EXTENTS_MAX;
    for (uint64_t i = 0; i < extents && !in->failed; i++)
        decode_extent(in, label, ARRAY_ADD(&label->tree.extents));
    label->log.floor = in->used < in->size ? get_uint(in, 8) : 0;
    decode_later_fields(in, label);
    checksum_key_derive(&label->format.key, label->format.secret);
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
    label->format.features = features;
    decode_body(&in, label);
    if (in.failed || header.index >= POOL_MEMBERS_MAX || !label->members.entries[header.index].flags) {
        free(label->tree.extents.at);
        label->tree.extents.at = NULL;
        return error_set(err, ENOENT, "the pool label is malformed");
    }
    *index = header.index;
    return 0;
}

int format_check_writable(const struct pool_format *format, struct error *err)
{
    uint64_t unknown = features_unknown(&format->features, FEATURES_TO_WRITE);
    if (!unknown)
        return 0;
    error_format(err, ENOTSUP, "writing to pool %s needs features 0x%" PRIx64 " that this release lacks",
                 format->name, unknown);
    error_next(err, "use the release that last wrote it, or read it after: reoctl pool import %s --read-only",
               format->name);
    return ENOTSUP;
}
