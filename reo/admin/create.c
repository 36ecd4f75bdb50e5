/* Creating a pool. Nothing is initialised but the labels and the first checkpoint. */
#include "reo/admin/admin.h"
#include "reo/admin/members.h"

#define SLAB_BYTES_USUAL_MAX GIB
#define SLABS_WANTED 256 /* on the smallest member, so that reserves and rounding are a small share */
#define STRIP_BYTES_DEFAULT (64 * KIB)

/* The flags of a member. */
static uint32_t role_of(const struct pool_spec *spec, unsigned index)
{
    if (index + spec->spare_count >= spec->member_count)
        return MEMBER_IS_SPARE;
    return index + spec->spare_count + spec->fast_count >= spec->member_count ? MEMBER_IS_FAST : 0;
}

static uint64_t clamp_to_power_of_two(uint64_t value, uint64_t least, uint64_t most)
{
    return BIT(63 - __builtin_clzll(min_u64(max_u64(value, least), most)));
}

/* The slab size at which a label can list the metadata of a full pool of 64 such members. */
static uint64_t slab_for_metadata(const struct pool_spec *spec, uint64_t member_bytes)
{
    const struct code *code = spec->code;
    uint64_t chunks = member_bytes / CHUNK_BYTES * POOL_MEMBERS_MAX / code->pages * code->data_pages,
             slab = GIB;
    while (slab < SLAB_BYTES_MAX &&
           extents_bytes_max(slab, code->tolerance + 1) < chunks * chunk_metadata_bytes(code, true))
        slab *= 2;
    return slab;
}

static void choose_sizes(const struct pool_spec *spec, struct pool_format *format)
{
    uint64_t smallest = UINT64_MAX, smallest_bulk = UINT64_MAX, largest = 0;
    for (unsigned i = 0; i < spec->member_count; i++) {
        smallest = min_u64(smallest, spec->members[i]->size_bytes);
        largest = max_u64(largest, spec->members[i]->size_bytes);
        if (!(role_of(spec, i) & MEMBER_IS_FAST))
            smallest_bulk = min_u64(smallest_bulk, spec->members[i]->size_bytes);
    }
    /* A far larger member needs larger slabs to be used whole. */
    uint64_t slab = max_u64(smallest / SLABS_WANTED, min_u64(2 * largest / MEMBER_SLABS_MAX, smallest / 32));
    slab = clamp_to_power_of_two(slab, SLAB_BYTES_MIN, SLAB_BYTES_USUAL_MAX);
    uint64_t large = format_has_classes(format) ? slab_for_metadata(spec, largest) : 0;
    if (large > SLAB_BYTES_USUAL_MAX)
        slab = max_u64(slab, clamp_to_power_of_two(smallest / 32, SLAB_BYTES_MIN, large));
    format->slab_bytes = spec->slab_bytes ? spec->slab_bytes : slab;
    format->log_bytes = spec->log_bytes ? spec->log_bytes
                                        : clamp_to_power_of_two(min_u64(smallest_bulk / 16, smallest / 4),
                                                                16 * MIB, 64 * MIB);
}

static int check_members(struct pool *pool, const struct pool_spec *spec, struct error *err)
{
    int status = 0;
    for (unsigned i = 0; i < spec->member_count && !status; i++) {
        struct member *member = spec->members[i];
        for (unsigned j = 0; j < i; j++) {
            if (member == spec->members[j] ||
                (member->location[0] && strcmp(member->location, spec->members[j]->location) == 0))
                return error_set(err, EINVAL, "%s is named twice", member->location);
        }
        unsigned index;
        if (!(status = newcomer_check(pool, member, spec->force, err)))
            status = newcomer_enlist(pool, member, role_of(spec, i), &index, err);
    }
    return status;
}

/* Makes the pool in memory, with every member listed and none attached. */
static int design(struct pool *pool, const struct pool_spec *spec, struct layout_preview *preview,
                  struct error *err)
{
    struct store *store = &pool->store;
    const struct code *code = spec->code;
    int status = name_check("pool", spec->name, err);
    if (status)
        return status;
    if (spec->member_count < spec->spare_count + spec->fast_count + code->width)
        return error_set(err, EINVAL, "code %s at width %u needs %u members, and there are %d", code->name,
                         code->width, code->width,
                         (int)spec->member_count - (int)(spec->spare_count + spec->fast_count));
    struct pool_format format = {.copies = (uint8_t)(code->tolerance + 1)};
    text_copy(format.name, sizeof format.name, spec->name);
    features_turn_on(&format.features, ~spec->without_features);
    if (spec->key) {
        REQUIRE(envelope_holds(spec->envelope, spec->key) && format_keyed(&format));
        format.features.on[FEATURES_REQUIRED] |= FEATURE_ENCRYPTION;
        format.envelope = *spec->envelope;
        members_set_key(store->members, spec->key);
    }
    choose_sizes(spec, &format);
    store_design(store, &format);
    struct layout *layout;
    if ((status = check_members(pool, spec, err)) ||
        (status = layout_create(code, spec->strip_bytes ? spec->strip_bytes : STRIP_BYTES_DEFAULT,
                                format.slab_bytes, &layout, err)))
        return status;
    struct pool_class *class = default_class(pool);
    class->layout = layout_intern(&pool->exec.segments, layout);
    pool->described = true;
    return layout_preview(class, class->layout, class_disks(class), spec->force, &class->domain_limit,
                          preview, err);
}

int pool_preview(const struct pool_host *host, const struct pool_spec *spec, struct layout_preview *preview,
                 struct error *err)
{
    struct pool *pool = pool_new(host);
    int status = design(pool, spec, preview, err);
    if (!status)
        status = newcomers_check_distinct(pool, spec->members, spec->member_count, true, err);
    pool_close(pool, POOL_ABANDON, NULL);
    return status;
}

static int write_first_state(struct pool *pool, struct error *err)
{
    struct store *store = &pool->store;
    pool->jobs->last_scrub = store_unix_seconds(store);
    int status = pool_start(pool);
    if (status)
        return store_error(store, status, err);
    struct txn *txn = txn_begin(store);
    pool_put(txn, pool);
    jobs_put(txn, pool);
    txn_commit(txn);
    if ((status = checkpoint_wait(store)))
        return store_error(store, status, err);
    BITS_EACH (i, disks_with(store->members, MEMBER_LISTED) & ~disks_live(store->members))
        return error_set(err, EIO, "%s failed while the pool was being created",
                         disk_location(store->members, i));
    return 0;
}

int pool_create(const struct pool_host *host, const struct pool_spec *spec, struct pool **result,
                struct error *err)
{
    struct pool *pool = pool_new(host);
    struct layout_preview preview;
    int status = design(pool, spec, &preview, err);
    if (!status)
        status = newcomers_check_distinct(pool, spec->members, spec->member_count, false, err);
    for (unsigned i = 0; i < spec->member_count && !status; i++)
        status = newcomer_erase(pool, spec->members[i], err);
    if (status) {
        members_close(spec->members, spec->member_count);
        pool_close(pool, POOL_ABANDON, NULL);
        return status;
    }
    for (unsigned i = 0; i < spec->member_count; i++)
        disk_attach(pool->store.members, i, spec->members[i]);
    if ((status = write_first_state(pool, err)))
        pool_close(pool, POOL_DESTROY, NULL);
    else
        *result = pool;
    return status;
}
