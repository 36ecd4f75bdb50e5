#include "reo/encryption.h"
#include "reo/store/format/format.h"
#include "tests/unit/engine/rig.h"

#include <openssl/evp.h>

#define DISKS 4
#define SECRET "attack at dawn, says the customer"

static struct user_key passphrase(const char *text)
{
    return (struct user_key){(const uint8_t *)text, strlen(text)};
}

static struct pool_key key_from(uint8_t first_byte)
{
    struct pool_key key;
    for (unsigned i = 0; i < POOL_KEY_BYTES; i++)
        key.bytes[i] = (uint8_t)(first_byte + i);
    return key;
}

static struct key_envelope sealed(const struct pool_key *key, const char *text)
{
    struct key_envelope envelope = {.cost = 4, .salt = "salt"};
    MUST(envelope_seal(&envelope, key, passphrase(text), NULL) == 0);
    return envelope;
}

static void create_encrypted(struct rig *rig, unsigned spares)
{
    static struct pool_key key;
    static struct key_envelope envelope;
    key = key_from(0);
    envelope = sealed(&key, "old");
    rig->key = &key;
    rig->envelope = &envelope;
    use_tiny_disks(rig);
    create_pool(rig, "rdp", DISKS, spares);
}

static bool disk_holds(struct sim_disk *disk, const void *bytes, size_t length)
{
    for (size_t i = 0; i < sim_disk_page_count(disk); i++)
        if (memmem(sim_disk_peek(disk, sim_disk_page_number(disk, i)), PAGE_BYTES, bytes, length))
            return true;
    return false;
}

/* As a mask. */
static uint64_t disks_holding(struct rig *rig, const void *bytes, size_t length)
{
    uint64_t disks = 0;
    for (unsigned i = 0; i < rig->disk_count; i++)
        disks |= disk_holds(rig->disks[i], bytes, length) ? BIT(i) : 0;
    return disks;
}

static uint64_t disks_with_envelope(struct rig *rig, const struct key_envelope *envelope)
{
    return disks_holding(rig, envelope->wrapped, KEY_WRAPPED_BYTES);
}

/* Through the log, images, rows written whole, and the tree. */
static void store_secrets(struct rig *rig)
{
    uint8_t *bytes = must_alloc(MIB);
    for (size_t at = 0; at < MIB; at += 512)
        memcpy(bytes + at, SECRET, sizeof SECRET);
    set(rig, "remap", "off");
    OK(volume_create(rig->pool, "payroll", 4 * MIB, PAGE_BYTES, &rig->err));
    OK(record_put(rig->pool, RECORD_TARGET, 1, SECRET, sizeof SECRET, &rig->err));
    OK(volume_write(volume_find(rig->pool, "payroll"), 0, MIB, bytes, true));
    OK(volume_write(volume_find(rig->pool, "payroll"), PAGE_BYTES, PAGE_BYTES, bytes, true));
    free(bytes);
    reopen(rig);
}

static const char *const telltales[] = {SECRET, "payroll", "REOG", "REOT", "REOI"};

SCENARIO(a_plain_pool_shows_all_that_an_encrypted_one_must_hide)
{
    use_tiny_disks(rig);
    create_pool(rig, "rdp", DISKS, 0);
    store_secrets(rig);
    CU_ASSERT(!pool_envelope(rig->pool));
    for (size_t i = 0; i < COUNT_OF(telltales); i++)
        CU_ASSERT(disks_holding(rig, telltales[i], strlen(telltales[i])) != 0);
}

SCENARIO(an_encrypted_pool_shows_neither_data_nor_metadata_nor_its_key)
{
    create_encrypted(rig, 0);
    store_secrets(rig);
    replace(rig, 1);
    settle(rig);
    for (size_t i = 0; i < COUNT_OF(telltales); i++)
        CU_ASSERT(disks_holding(rig, telltales[i], strlen(telltales[i])) == 0);
    CU_ASSERT(disks_holding(rig, rig->key->bytes, 16) == 0);
    char page[PAGE_BYTES];
    OK(volume_read(volume_find(rig->pool, "payroll"), PAGE_BYTES, sizeof page, page, NULL));
    CU_ASSERT_STRING_EQUAL(page, SECRET);
    CU_ASSERT(!status_of(rig).upgradable);
}

SCENARIO(an_encrypted_pool_opens_only_with_its_key_and_is_left_untouched_otherwise)
{
    create_encrypted(rig, 0);
    create_full_lun(rig, "v", MIB);
    cut_power(rig);
    reset_counters(rig);
    const struct pool_key *right = rig->key, wrong = key_from(1);
    rig->key = NULL;
    REFUSED(ENOKEY, "encrypted", try_open_pool(rig, 0, (struct pool_open_options){.force = true}));
    rig->key = &wrong;
    REFUSED(ENOKEY, "encrypted", try_open_pool(rig, 0, (struct pool_open_options){.force = true}));
    CU_ASSERT(counters(rig, UINT64_MAX).writes == 0);
    rig->key = right;
    open_pool(rig, 0);
    verify_whole(rig, 2);
}

SCENARIO(a_rekey_leaves_the_old_envelope_only_on_absent_members_until_they_return)
{
    create_encrypted(rig, 1);
    create_full_lun(rig, "v", MIB);
    pull(rig, 2);
    struct key_envelope renewed = sealed(rig->key, "new");
    OK(pool_rekey(rig->pool, &renewed, &rig->err));
    CU_ASSERT(disks_with_envelope(rig, rig->envelope) == BIT(2));
    insert(rig, 2);
    CU_ASSERT(disks_with_envelope(rig, rig->envelope) == 0);
    CU_ASSERT(disks_with_envelope(rig, &renewed) == BIT(DISKS + 1) - 1);
    verify_whole(rig, 2);
}

SCENARIO(a_destroyed_pool_and_a_removed_member_keep_no_envelope)
{
    create_encrypted(rig, 0);
    create_full_lun(rig, "v", MIB);
    replace(rig, 0);
    settle(rig);
    CU_ASSERT(disks_with_envelope(rig, rig->envelope) == (BIT(DISKS + 1) - 2));
    OK(pool_close(rig->pool, POOL_DESTROY, &rig->err));
    rig->pool = NULL;
    CU_ASSERT(disks_with_envelope(rig, rig->envelope) == 0);
}

static void cut_disks(void *argument)
{
    struct rig *rig = argument;
    pool_stop(rig->pool);
    for (unsigned i = 0; i < rig->disk_count; i++)
        sim_disk_cut_power(rig->disks[i]);
}

SCENARIO(a_power_cut_at_any_point_of_a_rekey_leaves_one_key_and_no_trace_of_the_other)
{
    create_encrypted(rig, 0);
    create_full_lun(rig, "v", MIB);
    unsigned outcomes[2] = {0};
    for (int ios = 0, status = EIO; status; ios++) {
        reopen(rig);
        struct key_envelope old = *pool_envelope(rig->pool),
                            renewed = sealed(rig->key, (char[]){(char)(ios + 1), 0});
        sim_strike_after(rig->sim, ios, cut_disks, rig);
        status = pool_rekey(rig->pool, &renewed, &rig->err);
        sim_strike_after(rig->sim, 0, NULL, NULL);
        cut_power(rig);
        open_pool(rig, 0);
        bool changed = !memcmp(pool_envelope(rig->pool), &renewed, sizeof renewed);
        MUST(changed || (status && !memcmp(pool_envelope(rig->pool), &old, sizeof old)));
        CU_ASSERT(disks_with_envelope(rig, changed ? &old : &renewed) == 0);
        outcomes[changed]++;
        verify(rig);
    }
    CU_ASSERT(outcomes[0] > 0 && outcomes[1] > 1);
}

static size_t batches_in_log(struct rig *rig, unsigned disk, const uint8_t id[UUID_BYTES])
{
    struct pool_format format = {.log_bytes = rig->log_bytes};
    EVP_CIPHER_CTX *context = EVP_CIPHER_CTX_new();
    size_t count = 0;
    for (uint64_t at = log_offset(&format); at < log_offset(&format) + format.log_bytes; at += PAGE_BYTES) {
        uint8_t tweak[16], page[PAGE_BYTES];
        int length;
        put_uint(&(struct encoder){.bytes = tweak, .size = 8}, at / PAGE_BYTES, 8);
        memcpy(tweak + 8, id, 8);
        MUST(EVP_DecryptInit(context, EVP_aes_256_xts(), rig->key->bytes, tweak));
        MUST(EVP_DecryptUpdate(context, page, &length, sim_disk_peek(rig->disks[disk], at / PAGE_BYTES),
                               PAGE_BYTES));
        count += !memcmp(page, "REOG", 4);
    }
    EVP_CIPHER_CTX_free(context);
    return count;
}

/* This also holds the cipher and its tweak to docs/format.md. */
SCENARIO(a_disk_that_is_inserted_without_a_label_loses_its_encrypted_batches)
{
    create_encrypted(rig, 0);
    create_full_lun(rig, "v", MIB);
    struct member_status member = member_on(rig, 0);
    pull(rig, 0);
    size_t before = batches_in_log(rig, 0, member.id);
    for (unsigned slot = 0; slot < 2; slot++)
        sim_disk_poke(rig->disks[0], (LABEL_OFFSET + slot * LABEL_BYTES_MAX) / PAGE_BYTES, zero_page);
    OK(member_attach(rig->pool, sim_disk_open(rig->disks[0]), true, (int)member.index, &rig->err));
    CU_ASSERT(before > 0 && batches_in_log(rig, 0, member.id) == 0);
    settle(rig);
    verify_whole(rig, 2);
}

/* The bytes were worked out from docs/format.md by another program. */
TEST(an_envelope_is_what_the_format_says_and_opens_with_one_passphrase)
{
    struct pool_key key = key_from(0), opened;
    struct key_envelope envelope = sealed(&key, "old");
    CU_ASSERT(envelope.method == 1 && !memcmp(envelope.check, "\x69\x94\x72\x24\x08\xdb\xe1\x04", 8));
    CU_ASSERT(!memcmp(envelope.wrapped, "\x45\x0e\xd6\xe8\x13\x04\x3b\xd7", 8));
    CU_ASSERT(envelope_open(&envelope, passphrase("olD"), &opened, NULL) == EKEYREJECTED);
    CU_ASSERT(envelope_open(&envelope, passphrase("old"), &opened, NULL) == 0);
    CU_ASSERT(!memcmp(&key, &opened, sizeof key));
    envelope.cost = 200;
    CU_ASSERT(envelope_open(&envelope, passphrase("old"), &opened, NULL) == ENOTSUP);
}
