/*
 * What clients write. Random bytes are the kindest data there is: no two pages have anything in common. Users
 * write zeros, the same page again, pages that carry their own CRC32C, and images of disks that hold a pool.
 */
#include "tests/sim/world.h"

#include "reo/base/checksum.h"

#define CRC_BYTES 4
#define SUPERBLOCK_AT 1024 /* as ext4 has it */
#define SUPERBLOCK_BYTES 1024
#define FEW_PAGES 3
#define SEARCHES_MAX 24

/* Bytes that no other stamp has, and that no XOR of stamps has either. */
static void stamp(struct world *world, uint8_t *bytes)
{
    uint64_t words[] = {++world->data_serial, mix_u64(world->data_serial)};
    memcpy(bytes, words, sizeof words);
}

/* All records of one length that end in their own CRC have the same CRC as a whole. */
static void seal(uint8_t *record, size_t length, uint32_t offset)
{
    uint32_t crc = crc32c(record, length - CRC_BYTES) ^ offset;
    for (size_t i = 0; i < CRC_BYTES; i++)
        record[length - CRC_BYTES + i] = (uint8_t)(crc >> 8 * i);
}

static void one_of_few(struct world *world, uint8_t *page)
{
    memset(page, 1 + (int)below(world, FEW_PAGES), PAGE_BYTES);
}

static void one_field(struct world *world, uint8_t *page)
{
    uint32_t counter = (uint32_t)++world->data_serial;
    memset(page, 'x', PAGE_BYTES);
    memcpy(page + world->seed * sizeof counter % PAGE_BYTES, &counter, sizeof counter);
}

static void sealed_page(struct world *world, uint8_t *page)
{
    stamp(world, page + below(world, SECTORS_PER_PAGE) * SECTOR_BYTES);
    seal(page, PAGE_BYTES, 0);
}

/* The released format takes a page's last bytes first, so its CRCs collide only if the last sectors are
 * equal. */
static void sealed_sectors(struct world *world, uint8_t *page)
{
    for (size_t i = 0; i < SECTORS_PER_PAGE; i++) {
        if (i + 1 < SECTORS_PER_PAGE || one_in(world, 8))
            stamp(world, page + i * SECTOR_BYTES);
        seal(page + i * SECTOR_BYTES, SECTOR_BYTES, 0);
    }
}

/* A CRC that starts from 0 and is not inverted. Such pages, and their parity, have the CRC of a blank one. */
static void like_zeros(struct world *world, uint8_t *page)
{
    uint8_t *sector = page + below(world, SECTORS_PER_PAGE - 1) * SECTOR_BYTES;
    uint32_t of_zeros = crc32c(sector, SECTOR_BYTES - CRC_BYTES);
    stamp(world, sector);
    seal(sector, SECTOR_BYTES, of_zeros);
}

static void superblock(struct world *world, uint8_t *page)
{
    stamp(world, page + SUPERBLOCK_AT);
    seal(page + SUPERBLOCK_AT, SUPERBLOCK_BYTES, 0);
}

/* Reads on from a label, a batch of the log, a directory of images or a page of the tree. */
struct copier {
    struct sim_disk *disk;
    uint64_t page;
};

static void find_structure(struct world *world, struct copier *copier)
{
    const struct drive *drive = any_present_drive(world, false);
    copier->disk = drive && sim_disk_page_count(drive->disk) ? drive->disk : NULL;
    for (unsigned left = SEARCHES_MAX; copier->disk && left; left--) {
        copier->page = sim_disk_page_number(copier->disk, below(world, sim_disk_page_count(copier->disk)));
        const uint8_t *bytes = sim_disk_peek(copier->disk, copier->page);
        if (bytes && !memcmp(bytes, "REO", 3)) {
            reached("sim: pool inside a volume");
            return;
        }
    }
}

/* Of this very pool, so that they bear its id and pass its checksums. */
static void copy_from_a_member(struct world *world, struct copier *copier, uint8_t *page)
{
    if (!copier->disk || one_in(world, 8) || copier->page == copier->disk->size_bytes / PAGE_BYTES)
        find_structure(world, copier);
    const uint8_t *bytes = copier->disk ? sim_disk_peek(copier->disk, copier->page++) : NULL;
    if (bytes)
        memcpy(page, bytes, PAGE_BYTES);
}

static void fill_pages(struct world *world, enum data_kind kind, struct span span, uint8_t *bytes)
{
    static void (*const makers[DATA_KINDS])(struct world *, uint8_t *) = {
        [DATA_FEW_PAGES] = one_of_few,     [DATA_ONE_FIELD] = one_field,
        [DATA_SEALED_PAGES] = sealed_page, [DATA_SEALED_SECTORS] = sealed_sectors,
        [DATA_LIKE_ZEROS] = like_zeros,    [DATA_SUPERBLOCKS] = superblock,
    };
    struct copier copier = {0};
    for (uint32_t done = 0, count; done < span.count; done += count) {
        uint8_t page[PAGE_BYTES] = {0};
        if (kind == DATA_INNER_POOL)
            copy_from_a_member(world, &copier, page);
        else if (makers[kind])
            makers[kind](world, page);
        size_t first = (span.first + done) % SECTORS_PER_PAGE;
        count = min_u64(SECTORS_PER_PAGE - first, span.count - done);
        memcpy(bytes + (size_t)done * SECTOR_BYTES, page + first * SECTOR_BYTES,
               (size_t)count * SECTOR_BYTES);
    }
}

/* Few kinds at a time, or pages that pass for each other would seldom meet. */
void choose_data(struct world *world)
{
    static const enum data_kind leading[] = {
        DATA_PLAIN,       DATA_PLAIN,        DATA_PLAIN,          DATA_PLAIN,
        DATA_ONE_FIELD,   DATA_SEALED_PAGES, DATA_SEALED_SECTORS, DATA_LIKE_ZEROS,
        DATA_SUPERBLOCKS, DATA_SUPERBLOCKS,  DATA_INNER_POOL,
    };
    world->data_kinds = BIT(leading[below(world, COUNT_OF(leading))]);
    if (one_in(world, 2))
        world->data_kinds |= BIT(below(world, one_in(world, 2) ? DATA_ONE_FIELD : DATA_KINDS));
    if (!notices_old_bytes(world))
        reached("sim: colliding data in the released format");
}

struct effect *begin_write(struct world *world, struct model_volume *volume, struct span span, uint8_t *bytes)
{
    enum data_kind kind = DATA_PLAIN;
    unsigned seen = 0;
    BITS_EACH (each, world->data_kinds)
        kind = one_in(world, ++seen) ? (enum data_kind)each : kind;
    /* The model would take too long to remember all of the volume that fills a pool. */
    if (kind == DATA_PLAIN || span.first > world->volume_sectors)
        return model_write(&world->model, &volume->content, span, bytes);
    fill_pages(world, kind, span, bytes);
    return model_write_bytes(&world->model, &volume->content, span, bytes);
}
