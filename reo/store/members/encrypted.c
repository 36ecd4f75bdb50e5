/*
 * The members of an encrypted pool. All that lies behind the labels passes through here, so that disks and
 * nodes see only ciphertext, and the rest of the engine none.
 *
 * The cipher may run on another thread, and members may come and go meanwhile. So a page's tweak is taken
 * before any wait, and a write goes only to a member that has been in service since then.
 */
#include "reo/store/members/state.h"

#define PAGE_COST 4 /* a page takes the cipher about as long as hashing and XOR take for this many */

struct ciphered_page {
    uint8_t member[CIPHER_MEMBER_BYTES];
    uint64_t number;
    const uint8_t *from;
    uint8_t *to;
};

struct cipher_work {
    struct page_cipher *cipher;
    ARRAY(struct ciphered_page) pages;
};

void members_set_key(struct members *members, const struct pool_key *key)
{
    members->keys.key = *key;
}

void members_forget_key(struct members *members)
{
    for (size_t direction = 0; direction < COUNT_OF(members->keys.idle); direction++) {
        for (size_t i = 0; i < members->keys.idle[direction].count; i++)
            page_cipher_free(members->keys.idle[direction].at[i]);
        free(members->keys.idle[direction].at);
    }
    explicit_bzero(&members->keys, sizeof members->keys);
}

static void cipher_pages(void *argument)
{
    const struct cipher_work *work = argument;
    for (const struct ciphered_page *page = work->pages.at; page < work->pages.at + work->pages.count; page++)
        page_cipher_run(work->cipher, page->member, page->number, page->from, page->to);
}

/* Waits, and frees the list of pages. */
static void work_run(struct members *members, struct cipher_work *work, bool encrypt)
{
    cipher_array *idle = &members->keys.idle[encrypt];
    work->cipher = idle->count ? idle->at[--idle->count] : page_cipher_create(&members->keys.key, encrypt);
    store_compute(members->store, work->pages.count * PAGE_COST, cipher_pages, work);
    *ARRAY_ADD(idle) = work->cipher;
    free(work->pages.at);
}

static void work_add(struct cipher_work *work, const uint8_t member[CIPHER_MEMBER_BYTES], uint64_t offset,
                     const uint8_t *from, uint8_t *to)
{
    struct ciphered_page *page = ARRAY_ADD(&work->pages);
    *page = (struct ciphered_page){.number = offset / PAGE_BYTES, .from = from, .to = to};
    memcpy(page->member, member, CIPHER_MEMBER_BYTES);
}

static bool is_encrypted(const struct transfer *transfer)
{
    bool before_the_images = transfer->offset < IMAGES_OFFSET;
    REQUIRE(!before_the_images || transfer->offset + (uint64_t)transfer->pages * PAGE_BYTES <= IMAGES_OFFSET);
    return !before_the_images;
}

static void work_add_in_place(struct cipher_work *work, const uint8_t member[CIPHER_MEMBER_BYTES],
                              const struct transfer *transfer)
{
    for (size_t at = 0; is_encrypted(transfer) && at < (size_t)transfer->pages * PAGE_BYTES; at += PAGE_BYTES)
        work_add(work, member, transfer->offset + at, transfer->bytes + at, transfer->bytes + at);
}

void disk_decrypt(struct members *members, const struct transfer *transfer)
{
    if (!format_encrypted(members->store->format))
        return;
    struct cipher_work work = {0};
    work_add_in_place(&work, members->section.entries[transfer->disk].id, transfer);
    work_run(members, &work, false);
}

void encrypted_read(struct members *members, struct transfer *transfers, size_t count)
{
    uint8_t ids[POOL_MEMBERS_MAX][CIPHER_MEMBER_BYTES];
    for (size_t i = 0; i < count; i++)
        memcpy(ids[transfers[i].disk], members->section.entries[transfers[i].disk].id, CIPHER_MEMBER_BYTES);
    transfers_run_plain(members, MEMBER_READ, transfers, count, false);
    struct cipher_work work = {0};
    for (size_t i = 0; i < count; i++) {
        if (!transfers[i].status)
            work_add_in_place(&work, ids[transfers[i].disk], &transfers[i]);
    }
    work_run(members, &work, false);
}

/* Adds what is written in place of the transfer with this index: itself, or one of our own for each page. */
static void plan_write(struct members *members, const struct transfer *transfer, size_t index,
                       struct cipher_work *work, transfer_array *writes)
{
    struct transfer write = {.offset = transfer->offset, .disk = transfer->disk, .pages = 1, .tag = index};
    for (size_t at = 0; at < (size_t)transfer->pages * PAGE_BYTES; at += PAGE_BYTES) {
        write.offset = transfer->offset + at;
        write.bytes = transfer->bytes + at;
        if (is_encrypted(transfer)) {
            write.lent = page_take(&members->store->pages);
            write.bytes = write.lent->bytes;
            work_add(work, members->section.entries[write.disk].id, write.offset, transfer->bytes + at,
                     write.bytes);
        }
        *ARRAY_ADD(writes) = write;
    }
}

/* Moves the writes to these disks to the front, and returns their number. The others fail. */
static size_t keep_writes_to(transfer_array *writes, uint64_t disks)
{
    size_t kept = 0;
    for (size_t i = 0; i < writes->count; i++) {
        struct transfer write = writes->at[i];
        writes->at[i].status = ENODEV;
        if (disks & BIT(write.disk)) {
            writes->at[i] = writes->at[kept];
            writes->at[kept++] = write;
        }
    }
    return kept;
}

int encrypted_write(struct members *members, struct transfer *transfers, size_t count, bool may_fail)
{
    uint64_t since = members->changes;
    struct cipher_work work = {0};
    transfer_array writes = {0};
    for (size_t i = 0; i < count; i++) {
        transfers[i].status = 0;
        plan_write(members, &transfers[i], i, &work, &writes);
    }
    work_run(members, &work, true);
    size_t kept = keep_writes_to(&writes, disks_intact(members, since));
    int status = transfers_run_plain(members, MEMBER_WRITE, writes.at, kept, may_fail);
    /* Backwards, so that the next write takes the pages in this order, and neighbours stay one segment. */
    for (size_t i = writes.count; i-- > 0;) {
        if (writes.at[i].status)
            transfers[writes.at[i].tag].status = writes.at[i].status;
        page_drop(&members->store->pages, writes.at[i].lent);
    }
    free(writes.at);
    return status;
}
