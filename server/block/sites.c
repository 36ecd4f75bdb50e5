/* Pools coming and going: attached, with their volumes open as units, or mirrored from another gateway. */
#include "server/block/state.h"

#include <inttypes.h>
#include <stdio.h>

struct site *site_of(struct gateway *gateway, const struct pool *pool)
{
    LIST_EACH (struct site, site, &gateway->sites, link)
        if (site->pool == pool)
            return site;
    return NULL;
}

struct site *site_by_id(struct gateway *gateway, const uint8_t id[UUID_BYTES])
{
    LIST_EACH (struct site, site, &gateway->sites, link)
        if (!memcmp(site->id, id, UUID_BYTES))
            return site;
    return NULL;
}

/* In between, the site stays as it is, and the other pools' targets may change. */
static void step_aside(struct site *site)
{
    site->stepped_aside = true;
    turnstile_leave(&site->gateway->lock);
}

static void step_back(struct site *site)
{
    turnstile_enter(&site->gateway->lock);
    site->stepped_aside = false;
    waitq_wake(&site->gateway->site_back);
}

/* Call it with the lock. True if it had to wait, after which the site may be gone. */
static bool wait_for_site(struct site *site)
{
    if (!site || !site->stepped_aside)
        return false;
    struct gateway *gateway = site->gateway;
    turnstile_leave(&gateway->lock);
    waitq_wait(&gateway->site_back);
    turnstile_enter(&gateway->lock);
    return true;
}

struct site *site_lock(struct gateway *gateway, const struct pool *pool)
{
    turnstile_enter(&gateway->lock);
    while (wait_for_site(site_of(gateway, pool)))
        continue;
    return site_of(gateway, pool);
}

static struct site *site_lock_by_id(struct gateway *gateway, const uint8_t id[UUID_BYTES])
{
    turnstile_enter(&gateway->lock);
    while (wait_for_site(site_by_id(gateway, id)))
        continue;
    return site_by_id(gateway, id);
}

int site_put_record(struct site *site, enum record_kind kind, uint64_t id, const struct encoder *record,
                    struct error *err)
{
    if (site->read_only)
        return 0;
    step_aside(site);
    int code = record_put(site->pool, kind, id, record->bytes, record->used, err);
    step_back(site);
    return code;
}

const uint8_t *target_pool_id(const struct target *target)
{
    return target->site->id;
}

const char *target_pool_name(const struct target *target)
{
    return target->site->name;
}

struct target *target_by_name(const struct site *site, const char *name)
{
    LIST_EACH (struct target, target, &site->targets, link)
        if (target->protocol == PROTOCOL_ISCSI && !strcmp(target->name, name))
            return target;
    return NULL;
}

struct export *export_by_volume(const struct site *site, enum block_protocol protocol, uint64_t volume_id,
                                struct target **found)
{
    LIST_EACH (struct target, target, &site->targets, link)
        for (size_t i = 0; i < target->export_count; i++)
            if (target->protocol == protocol && target->exports[i].volume_id == volume_id) {
                if (found)
                    *found = target;
                return &target->exports[i];
            }
    return NULL;
}

struct block_unit *unit_among(const struct list *targets, uint64_t volume_id)
{
    LIST_EACH (struct target, target, targets, link)
        for (size_t i = 0; i < target->export_count; i++)
            if (target->exports[i].volume_id == volume_id && target->exports[i].unit)
                return target->exports[i].unit;
    return NULL;
}

static const struct target *target_with_unit(const struct site *site, enum block_protocol protocol,
                                             const struct block_unit *unit)
{
    LIST_EACH (struct target, target, &site->targets, link)
        for (size_t i = 0; i < target->export_count; i++)
            if (target->protocol == protocol && target->exports[i].unit == unit)
                return target;
    return NULL;
}

/* A copy may reach what the initiator could log in to. Its login proves a secret only for its own target. */
static struct block_unit *find_for_copy(void *context, const struct block_unit *asking,
                                        const struct block_client *client, const uint8_t wwn[WWN_BYTES])
{
    const struct site *site = context;
    const struct target *own = target_with_unit(site, client->protocol, asking);
    LIST_EACH (struct target, target, &site->targets, link) {
        const struct access_rules *access = &target->access;
        for (size_t i = 0; own && i < target->export_count; i++) {
            struct block_unit *unit = target->exports[i].unit;
            if (!unit || target->protocol != client->protocol || !unit_has_wwn(unit, wwn))
                continue;
            bool proven = access_proof_carries(&own->access, access, client->name);
            return proven && access_admits(access, client->name, client->address) ? unit : NULL;
        }
    }
    return NULL;
}

static void list_paths(void *context, struct block_paths *paths)
{
    const struct site *site = context;
    const struct gateway_cluster *cluster = &site->gateway->cluster;
    cluster->paths(cluster->context, paths);
}

int export_open(struct site *site, const struct list *targets, enum block_protocol protocol,
                struct export *export, struct error *err)
{
    struct unit_host host = {.sched = site->gateway->options.sched,
                             .context = site,
                             .read_only = site->read_only,
                             .load_of = site_load_of,
                             .find = find_for_copy,
                             .paths = site->gateway->cluster.route ? list_paths : NULL};
    struct volume *volume = volume_by_id(site->pool, export->volume_id);
    if (!volume)
        return error_set(err, ENOENT, "its volume is gone");
    export->block_bytes = volume_info(volume)->block_bytes;
    export->unit = unit_among(targets, export->volume_id);
    int code = 0;
    if (!export->unit) {
        step_aside(site);
        code = unit_open(&host, volume, &export->unit, err);
        step_back(site);
    }
    if (!code)
        unit_add_export(export->unit, protocol, export->read_only);
    return code;
}

void export_close(struct site *site, enum block_protocol protocol, struct block_unit *unit)
{
    step_aside(site);
    unit_remove_export(unit, protocol);
    step_back(site);
}

void site_replace(struct site *site, struct target *old, struct target *target)
{
    if (target) {
        target->site = site;
        hosts_resolve(site->gateway, &target->access);
        list_remove(&target->link);
        list_append(old ? &old->link : &site->targets, &target->link);
    }
    fronts_note_change(site->gateway, old, target);
    target_free(old);
    site->gateway->generation++;
}

void site_announce(struct site *site)
{
    const struct gateway_cluster *cluster = &site->gateway->cluster;
    if (cluster->targets_changed)
        cluster->targets_changed(cluster->context, site->pool);
    fronts_follow(site->gateway, true);
}

/* Makes the site's targets those of the list, which it empties. None of the old ones has units open. */
static void adopt(struct site *site, struct list *targets)
{
    LIST_EACH (struct target, old, &site->targets, link) {
        struct target *successor = NULL;
        LIST_EACH (struct target, target, targets, link)
            if (target->protocol == old->protocol && !strcmp(target->iqn, old->iqn))
                successor = target;
        site_replace(site, old, successor);
    }
    while (!list_empty(targets))
        site_replace(site, NULL, CONTAINER_OF(targets->next, struct target, link));
}

static struct site *site_for(struct gateway *gateway, const uint8_t id[UUID_BYTES], const char *name)
{
    struct site *site = site_by_id(gateway, id);
    if (!site) {
        site = must_alloc(sizeof *site);
        site->gateway = gateway;
        memcpy(site->id, id, UUID_BYTES);
        list_init(&site->targets);
        list_init(&site->initiators);
        list_append(&gateway->sites, &site->link);
    }
    text_copy(site->name, sizeof site->name, name);
    site->problem[0] = 0;
    return site;
}

/* A record that cannot be understood costs only its own target. */
static int load_targets(struct site *site, struct pool *pool, struct list *targets, struct error *err)
{
    for (site->next_id = 1;; site->next_id++) {
        void *bytes = NULL;
        size_t length = 0;
        uint64_t id = site->next_id;
        int code = record_next(pool, RECORD_TARGET, &id, &bytes, &length, err);
        if (code)
            return code == ENOENT ? 0 : code;
        site->next_id = id;
        struct target *target = target_decode(&(struct decoder){.bytes = bytes, .size = length});
        free(bytes);
        if (target) {
            secret_load(site, &target->access);
            list_append(targets, &target->link);
        } else {
            snprintf(site->problem, sizeof site->problem,
                     "target number %" PRIu64 " is in a format that this version cannot read", id);
        }
    }
}

static void open_units(struct site *site, struct list *targets)
{
    struct error err;
    char name[EXPORT_TEXT_BYTES];
    LIST_EACH (struct target, target, targets, link)
        for (size_t i = 0; i < target->export_count; i++)
            if (export_open(site, targets, target->protocol, &target->exports[i], &err))
                snprintf(
                    site->problem, sizeof site->problem, "%s is not served: %.200s",
                    export_text(target->protocol, target->name, target->iqn, target->exports[i].number, name),
                    err.message);
}

int gateway_attach(struct gateway *gateway, struct pool *pool, struct error *err)
{
    struct pool_status status;
    struct list targets;
    list_init(&targets);
    pool_status(pool, &status);
    bool mirrored = site_lock_by_id(gateway, status.id);
    struct site *site = site_for(gateway, status.id, status.name);
    REQUIRE(!site->pool);
    step_aside(site);
    int code = load_targets(site, pool, &targets, err);
    code = code ? code : numbers_load(site, pool, &targets, err);
    step_back(site);
    if (code) {
        error_context(err, "cannot read the targets of %s", status.name);
        targets_free(&targets);
        if (!mirrored)
            site_remove(site);
    } else {
        site->pool = pool;
        site->read_only = status.read_only;
        nbd_targets_review(site, &targets);
        open_units(site, &targets);
        adopt(site, &targets);
        site->executes = true;
        site_announce(site);
    }
    turnstile_leave(&gateway->lock);
    return code;
}

/* They are all out of reach before the first wait. */
static void close_units(struct site *site)
{
    struct open_export {
        enum block_protocol protocol;
        struct block_unit *unit;
    } *units = NULL;
    size_t count = 0;
    LIST_EACH (struct target, target, &site->targets, link)
        for (size_t i = 0; i < target->export_count; i++)
            if (target->exports[i].unit) {
                units = must_realloc(units, (count + 1) * sizeof *units);
                units[count++] = (struct open_export){target->protocol, target->exports[i].unit};
                target->exports[i].unit = NULL;
            }
    site->pool = NULL;
    site->executes = false;
    for (size_t i = 0; i < count; i++)
        export_close(site, units[i].protocol, units[i].unit);
    free(units);
}

void site_remove(struct site *site)
{
    struct gateway *gateway = site->gateway;
    /* The sessions go first, so that initiators send their requests again later instead of seeing errors. */
    LIST_EACH (struct target, target, &site->targets, link)
        fronts_note_change(gateway, target, NULL);
    fronts_follow(gateway, false);
    close_units(site);
    targets_free(&site->targets);
    list_remove(&site->link);
    site_free_load(site);
    free(site->freed);
    free(site);
    gateway->generation++;
    fronts_follow(gateway, true);
}

static void with_site(struct gateway *gateway, const struct pool *pool, void (*change)(struct site *site))
{
    struct site *site = site_lock(gateway, pool);
    if (site)
        change(site);
    turnstile_leave(&gateway->lock);
}

void gateway_detach(struct gateway *gateway, struct pool *pool)
{
    with_site(gateway, pool, site_remove);
}

void gateway_demote(struct gateway *gateway, struct pool *pool)
{
    with_site(gateway, pool, close_units);
}

static void take_name(struct site *site)
{
    struct pool_status status;
    pool_status(site->pool, &status);
    text_copy(site->name, sizeof site->name, status.name);
    site_announce(site);
}

void gateway_rename(struct gateway *gateway, struct pool *pool)
{
    with_site(gateway, pool, take_name);
}

void target_forget_secrets(struct gateway *gateway, struct pool *pool)
{
    struct site *site = site_of(gateway, pool);
    if (site)
        secrets_delete_all(site);
}

void gateway_unmirror(struct gateway *gateway, const uint8_t pool_id[UUID_BYTES], bool destroyed)
{
    struct site *site = site_lock_by_id(gateway, pool_id);
    if (site && !site->pool) {
        if (destroyed)
            secrets_delete_all(site);
        site_remove(site);
    }
    turnstile_leave(&gateway->lock);
}

void *gateway_describe(struct gateway *gateway, const uint8_t pool_id[UUID_BYTES], size_t *length)
{
    const struct site *site = site_by_id(gateway, pool_id);
    return site ? description_encode(site, length) : NULL;
}

static int take_secrets(const struct site *site, struct list *targets, struct error *err)
{
    int code = 0;
    LIST_EACH (struct target, target, targets, link) {
        struct access_rules stored = target->access;
        secret_load(site, &stored);
        if (!target->access.chap_secret[0])
            target->access = stored;
        else if (!code && !stored.chap_secret[0])
            code = secret_store(site, &target->access, err);
    }
    return code;
}

/* Rules that are out of date would go on admitting initiators, so whatever can be used is. */
static void mirror(struct gateway *gateway, struct description *description)
{
    struct error err;
    struct site *site = site_for(gateway, description->id, description->name);
    if (description->unreadable)
        gateway_event(gateway, "%s has targets that this version cannot read; they are not served from here",
                      site->name);
    if (take_secrets(site, &description->targets, &err))
        gateway_event(gateway, "%s: %s", site->name, err.message);
    adopt(site, &description->targets);
    fronts_follow(gateway, true);
}

int gateway_mirror(struct gateway *gateway, const void *bytes, size_t length, struct error *err)
{
    struct description description;
    if (!description_decode(&(struct decoder){.bytes = bytes, .size = length}, &description))
        return error_set(err, EINVAL, "they are described in a form that this version cannot read");
    const struct site *site = site_lock_by_id(gateway, description.id);
    int code = site && site->pool ? error_set(err, EBUSY, "%s is open here", site->name) : 0;
    if (!code)
        mirror(gateway, &description);
    turnstile_leave(&gateway->lock);
    targets_free(&description.targets);
    return code;
}

bool gateway_has_targets(struct gateway *gateway, const uint8_t pool_id[UUID_BYTES])
{
    return site_by_id(gateway, pool_id);
}
