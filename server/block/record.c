/*
 * A target as a value, its record in the pool, and the description that carries such records, with their
 * secrets, between gateways. docs/gateway.md has the formats, and how they may grow.
 */
#include "server/block/state.h"

#define RECORD_MAGIC 0x54474552 /* "REGT" */
/* "REGN" has the same fields. A release without NBD must not take it for an iSCSI target. */
#define RECORD_MAGIC_NBD 0x4e474552
#define RECORD_VERSION 1
/* Has hosts at its end. An earlier release would skip that and serve the target as an open one. */
#define RECORD_VERSION_HOSTS 2
#define FLAG_READ_ONLY 1
#define DESCRIPTION_MAGIC 0x53474552 /* "REGS" */
#define DESCRIPTION_VERSION 1

struct target *target_new(void)
{
    struct target *target = must_alloc(sizeof *target);
    list_init(&target->link);
    return target;
}

struct target *target_clone(const struct target *target)
{
    struct target *copy = must_alloc(sizeof *copy);
    *copy = *target;
    list_init(&copy->link);
    access_copy(&copy->access, &target->access);
    copy->exports = must_alloc(target->export_count * sizeof *copy->exports);
    memcpy(copy->exports, target->exports, target->export_count * sizeof *copy->exports);
    return copy;
}

void target_free(struct target *target)
{
    if (!target)
        return;
    list_remove(&target->link);
    access_free(&target->access);
    free(target->exports);
    free(target);
}

void targets_free(struct list *targets)
{
    for (struct list *node; (node = list_pop(targets));)
        target_free(CONTAINER_OF(node, struct target, link));
}

static void put_rules(struct encoder *out, const struct rules *rules)
{
    put_uint(out, rules->count, 2);
    RULES_EACH (rule, rules)
        put_text(out, rule);
}

void target_encode(struct encoder *out, const struct target *target, bool secret)
{
    put_uint(out, target->protocol == PROTOCOL_NBD ? RECORD_MAGIC_NBD : RECORD_MAGIC, 4);
    put_uint(out, target->access.host_names.count ? RECORD_VERSION_HOSTS : RECORD_VERSION, 2);
    put_uint(out, target->id, 8);
    put_text(out, target->name);
    put_text(out, target->iqn);
    put_rules(out, &target->access.addresses);
    put_rules(out, &target->access.names);
    put_text(out, target->access.chap_user);
    put_uint(out, target->access.secret_id, 8);
    put_text(out, secret ? target->access.chap_secret : "");
    put_uint(out, target->export_count, 2);
    for (size_t i = 0; i < target->export_count; i++) {
        put_uint(out, target->exports[i].number, 2);
        put_uint(out, target->exports[i].volume_id, 8);
        put_uint(out, target->exports[i].read_only ? FLAG_READ_ONLY : 0, 2);
    }
    if (target->access.host_names.count)
        put_rules(out, &target->access.host_names);
}

static void get_rules(struct decoder *in, struct rules *rules, size_t size,
                      void (*add)(struct rules *, const char *))
{
    char rule[IQN_BYTES];
    size_t count = get_uint(in, 2);
    in->failed |= count > TARGET_RULES_MAX;
    for (size_t i = 0; i < count && !in->failed; i++) {
        get_text(in, rule, size);
        add(rules, rule);
    }
}

static void get_exports(struct decoder *in, struct target *target)
{
    target->export_count = get_uint(in, 2);
    target->exports = must_alloc(target->export_count * sizeof *target->exports);
    for (size_t i = 0; i < target->export_count && !in->failed; i++) {
        struct export *export = &target->exports[i];
        export->number = get_uint(in, 2);
        export->volume_id = get_uint(in, 8);
        export->read_only = get_uint(in, 2) & FLAG_READ_ONLY;
        in->failed |= export->number > TARGET_LUN_MAX || export->number <= (i ? export[-1].number : 0);
    }
}

struct target *target_decode(struct decoder *in)
{
    uint64_t magic = get_uint(in, 4);
    uint64_t version = get_uint(in, 2);
    bool has_hosts = magic == RECORD_MAGIC && version == RECORD_VERSION_HOSTS;
    if (!has_hosts && ((magic != RECORD_MAGIC && magic != RECORD_MAGIC_NBD) || version != RECORD_VERSION))
        return NULL;
    struct target *target = target_new();
    target->protocol = magic == RECORD_MAGIC_NBD ? PROTOCOL_NBD : PROTOCOL_ISCSI;
    struct access_rules *access = &target->access;
    target->id = get_uint(in, 8);
    get_text(in, target->name, sizeof target->name);
    get_text(in, target->iqn, sizeof target->iqn);
    get_rules(in, &access->addresses, ADDRESS_BYTES, rules_add);
    get_rules(in, &access->names, IQN_BYTES, rules_add);
    get_text(in, access->chap_user, sizeof access->chap_user);
    access->secret_id = get_uint(in, 8);
    get_text(in, access->chap_secret, sizeof access->chap_secret);
    get_exports(in, target);
    if (has_hosts)
        get_rules(in, &access->host_names, NAME_BYTES, rules_add_exactly);
    in->failed |= has_hosts && !access->host_names.count;
    in->failed |= target->protocol == PROTOCOL_NBD && target->export_count != 1;
    if (in->failed || !target->export_count || access_apply(access, &(struct access_change){0}, NULL)) {
        target_free(target);
        return NULL;
    }
    return target;
}

static void put_entry(struct encoder *out, const struct target *target)
{
    struct encoder length = {.bytes = out->bytes + out->used, .size = 4};
    put_uint(out, 0, length.size);
    size_t start = out->used;
    target_encode(out, target, true);
    if (!out->failed)
        put_uint(&length, out->used - start, length.size);
}

void *description_encode(const struct site *site, size_t *length)
{
    struct encoder out = {.size = PAGE_BYTES};
    do {
        out = (struct encoder){.bytes = must_realloc(out.bytes, 2 * out.size), .size = 2 * out.size};
        put_uint(&out, DESCRIPTION_MAGIC, 4);
        put_uint(&out, DESCRIPTION_VERSION, 2);
        put_bytes(&out, site->id, UUID_BYTES);
        put_text(&out, site->name);
        LIST_EACH (struct target, target, &site->targets, link)
            put_entry(&out, target);
        put_uint(&out, 0, 4);
    } while (out.failed);
    *length = out.used;
    return out.bytes;
}

bool description_decode(struct decoder *in, struct description *description)
{
    if (get_uint(in, 4) != DESCRIPTION_MAGIC || get_uint(in, 2) != DESCRIPTION_VERSION)
        return false;
    *description = (struct description){0};
    list_init(&description->targets);
    get_bytes(in, description->id, UUID_BYTES);
    get_text(in, description->name, NAME_BYTES);
    for (size_t length; (length = get_uint(in, 4));) {
        const uint8_t *bytes = get_span(in, length);
        struct target *target =
            bytes ? target_decode(&(struct decoder){.bytes = bytes, .size = length}) : NULL;
        if (target)
            list_append(&description->targets, &target->link);
        description->unreadable |= !target;
    }
    if (in->failed)
        targets_free(&description->targets);
    return !in->failed;
}
