/* Changes to targets. Each is made on a copy, which replaces the target once it is in the pool. */
#include "server/block/state.h"

#include <ctype.h>
#include <inttypes.h>
#include <stdio.h>

#define IQN_PREFIX "iqn.2026-01.local.reo:"

uint64_t target_hash(uint64_t hash, const char *text)
{
    for (const char *at = text; *at; at++)
        hash = mix_u64(hash + (uint8_t)*at);
    return hash;
}

/* Names are folded to fit an IQN, so a hash keeps them apart, and the pools of different machines too. */
static void make_iqn(const struct site *site, struct target *target)
{
    uint64_t hash = 0;
    for (size_t i = 0; i < UUID_BYTES; i++)
        hash = mix_u64(hash + site->id[i]);
    hash = target_hash(hash, target->name);
    snprintf(target->iqn, sizeof target->iqn, IQN_PREFIX "%s.%s.%08" PRIx32, site->name, target->name,
             (uint32_t)hash);
    for (char *at = target->iqn; *at; at++)
        *at = *at == '_' ? '-' : (char)tolower((uint8_t)*at);
}

const char *volume_path(const struct site *site, const struct volume *volume, char separator,
                        char text[2 * NAME_BYTES])
{
    const struct volume_info *info = volume_info(volume);
    const struct volume *parent = info->parent_id ? volume_by_id(site->pool, info->parent_id) : NULL;
    if (parent)
        snprintf(text, 2 * NAME_BYTES, "%s%c%s", volume_info(parent)->name, separator, info->name);
    else
        text_copy(text, 2 * NAME_BYTES, info->name);
    return text;
}

/* A renamed volume keeps its target, so the obvious name may be taken. */
static void default_name(const struct site *site, const struct volume *volume, char name[NAME_BYTES])
{
    char path[2 * NAME_BYTES];
    text_copy(name, NAME_BYTES, volume_path(site, volume, '.', path));
    for (unsigned number = 2; target_by_name(site, name); number++)
        snprintf(name, NAME_BYTES, "%.50s-%u", path, number);
}

int target_save(struct site *site, const struct target *target, struct error *err)
{
    struct encoder out = {.bytes = must_alloc(RECORD_BYTES_MAX), .size = RECORD_BYTES_MAX};
    if (target->export_count)
        target_encode(&out, target, false);
    REQUIRE(!out.failed);
    int code = site_put_record(site, RECORD_TARGET, target->id, &out, err);
    free(out.bytes);
    return code;
}

/* Takes `target`, which goes if it has no export left. `old` may be NULL. */
static int commit(struct site *site, struct target *old, struct target *target, struct error *err)
{
    struct access_rules *access = &target->access;
    bool new_secret = access->chap_secret[0] && !access->secret_id;
    int code = new_secret ? chap_user_check(site->gateway, access->chap_user, access->chap_secret, NULL,
                                            target->iqn, err)
                          : 0;
    if (!code && new_secret && !site->read_only)
        code = secret_store(site, access, err);
    /* A record that failed may yet be in the pool, so the new secret's file stays. */
    code = code ? code : target_save(site, target, err);
    if (!code && old && !site->read_only &&
        (old->access.secret_id != access->secret_id || !target->export_count))
        secret_delete(site, &old->access);
    if (code || !target->export_count) {
        target_free(target);
        target = NULL;
    }
    if (code)
        return code;
    if (target && old && !access_equal(&old->access, access)) /* it may close sessions */
        numbers_lose_sight(site, target);
    else if (target && old)
        target->unseen_until = old->unseen_until;
    site_replace(site, old, target);
    site_announce(site);
    return 0;
}

static int lock_site(struct gateway *gateway, struct pool *pool, struct site **site, struct error *err)
{
    *site = site_lock(gateway, pool);
    return *site ? 0 : error_set(err, ESHUTDOWN, "the pool is being closed");
}

/* EEXIST if the change would alter the target's rules. */
static int keep_access(const struct target *target, const struct access_change *change, struct error *err)
{
    struct access_rules access;
    access_copy(&access, &target->access);
    int code = access_apply(&access, change, err);
    if (!code && !access_equal(&access, &target->access)) {
        code = error_set(err, EEXIST, "target %s/%s exists with other access rules", target->site->name,
                         target->name);
        error_next(err, "leave the rules out, or change them with: reoctl target set %s/%s",
                   target->site->name, target->name);
    }
    access_free(&access);
    return code;
}

static int export_again(const struct target *target, const struct export *export, const struct export *wanted,
                        const struct export_request *request, struct error *err)
{
    if ((!request->target || !strcmp(request->target, target->name)) &&
        wanted->read_only == export->read_only && (!wanted->number || wanted->number == export->number))
        return keep_access(target, &request->access, err);
    error_format(err, EEXIST, "it is already exported%s, as LUN %u of target %s/%s",
                 export->read_only ? " read-only" : "", export->number, target->site->name, target->name);
    error_next(err, "to export it in another way, run reoctl volume unexport first");
    return EEXIST;
}

/* A target whose hosts are missing can still have its other rules changed. */
static int apply_rules(const struct gateway *gateway, struct target *target,
                       const struct access_change *change, struct error *err)
{
    int code = access_apply(&target->access, change, err);
    return code || !change->hosts ? code : hosts_check_rules(gateway, &target->access, err);
}

static int change_rules(struct target *old, const struct access_change *change, struct error *err)
{
    struct target *target = target_clone(old);
    int code = apply_rules(old->site->gateway, target, change, err);
    if (!code)
        return commit(old->site, old, target, err);
    target_free(target);
    return code;
}

static int export_nbd_again(struct target *target, const struct export *wanted,
                            const struct access_change *change, struct error *err)
{
    if (wanted->read_only == target->exports->read_only)
        return change_rules(target, change, err);
    error_format(err, EEXIST, "it is already exported over NBD, %s",
                 wanted->read_only ? "for writing" : "read-only");
    error_next(err, "to export it in another way, run reoctl volume unexport --nbd first");
    return EEXIST;
}

static void insert_export(struct target *target, struct export export)
{
    size_t at = 0;
    while (at < target->export_count && target->exports[at].number < export.number)
        at++;
    target->exports = must_realloc(target->exports, (target->export_count + 1) * sizeof export);
    memmove(target->exports + at + 1, target->exports + at, (target->export_count++ - at) * sizeof export);
    target->exports[at] = export;
}

static struct target *new_target(struct site *site, const struct volume *volume,
                                 const struct export_request *request)
{
    struct target *target = target_new();
    target->id = site->next_id++;
    target->protocol = request->protocol;
    if (request->target)
        text_copy(target->name, sizeof target->name, request->target);
    else
        default_name(site, volume, target->name);
    if (target->protocol == PROTOCOL_NBD)
        nbd_name_choose(site, volume, target);
    else
        make_iqn(site, target);
    return target;
}

static int add_export(struct site *site, const struct volume *volume, const struct export_request *request,
                      struct error *err)
{
    const struct volume_info *info = volume_info(volume);
    struct export wanted = {request->lun, info->id, .read_only = request->read_only || info->parent_id};
    struct target *old = NULL;
    struct export *export = export_by_volume(site, request->protocol, info->id, &old);
    bool nbd = request->protocol == PROTOCOL_NBD;
    if (nbd && !request->access.allow_count && (!export || request->access.allow)) {
        error_format(err, EINVAL, "an NBD export needs at least one access rule");
        error_next(err, "add --allow ADDR|CIDR; a client on a Unix socket counts as 127.0.0.1");
        return EINVAL;
    }
    if (export)
        return nbd ? export_nbd_again(old, &wanted, &request->access, err)
                   : export_again(old, export, &wanted, request, err);
    old = request->target ? target_by_name(site, request->target) : NULL;
    struct target *target = old ? target_clone(old) : new_target(site, volume, request);
    int code = old ? keep_access(old, &request->access, err)
                   : apply_rules(site->gateway, target, &request->access, err);
    if (nbd)
        wanted.number = 1;
    else if (!code)
        code = numbers_choose(site, target, old, &wanted, request->force, err);
    code = code ? code : export_open(site, &site->targets, request->protocol, &wanted, err);
    if (code) {
        target_free(target);
        return code;
    }
    insert_export(target, wanted);
    code = commit(site, old, target, err);
    if (code)
        export_close(site, request->protocol, wanted.unit);
    return code;
}

static int check_request(const struct gateway *gateway, const struct export_request *request,
                         struct error *err)
{
    const struct access_change *access = &request->access;
    if (request->protocol != PROTOCOL_NBD)
        return request->target ? name_check("target", request->target, err) : 0;
    if (request->target || request->lun || access->initiators || access->hosts || access->chap_user ||
        access->chap_secret) {
        error_format(err, EINVAL, "NBD has no targets, LUNs, initiator names or CHAP");
        error_next(err, "give only --allow and --read-only with --nbd");
        return EINVAL;
    }
    if (fronts_speak(gateway, PROTOCOL_NBD))
        return 0;
    error_format(err, EINVAL, "the gateway that has the pool does not listen for NBD");
    error_next(err, "start reod with --nbd ADDR:PORT or --nbd unix:PATH");
    return EINVAL;
}

int export_create(struct gateway *gateway, struct volume *volume, const struct export_request *request,
                  struct error *err)
{
    struct site *site;
    int code = check_request(gateway, request, err);
    if (code)
        return code;
    volume_hold(volume);
    code = lock_site(gateway, volume_pool(volume), &site, err);
    code = code ? code : add_export(site, volume, request, err);
    volume_drop(volume);
    turnstile_leave(&gateway->lock);
    return code;
}

static int remove_export(struct site *site, const struct volume *volume, enum block_protocol protocol,
                         bool force, struct error *err)
{
    char path[2 * NAME_BYTES], action[4 * NAME_BYTES];
    struct target *old = NULL;
    const struct export *export = export_by_volume(site, protocol, volume_info(volume)->id, &old);
    volume_path(site, volume, '@', path);
    if (!export) {
        bool nbd = protocol == PROTOCOL_NBD;
        bool other =
            export_by_volume(site, nbd ? PROTOCOL_ISCSI : PROTOCOL_NBD, volume_info(volume)->id, NULL);
        error_format(err, ENOENT, "%s/%s is not exported%s", site->name, path,
                     nbd     ? " over NBD"
                     : other ? " over iSCSI"
                             : "");
        if (other)
            error_next(err, "to end the export that it has, repeat %s --nbd", nbd ? "without" : "with");
        return ENOENT;
    }
    snprintf(action, sizeof action, "unexport %s/%s", site->name, path);
    int code = force ? 0 : sessions_guard(site, protocol, export->volume_id, action, err);
    if (!code && protocol == PROTOCOL_ISCSI)
        code = numbers_free(site, old, export, err);
    if (code)
        return code;
    size_t at = export - old->exports;
    struct block_unit *unit = export->unit;
    struct target *target = target_clone(old);
    memmove(target->exports + at, target->exports + at + 1, (--target->export_count - at) * sizeof *export);
    code = commit(site, old, target, err);
    if (!code && unit)
        export_close(site, protocol, unit);
    return code;
}

int export_remove(struct gateway *gateway, struct volume *volume, enum block_protocol protocol, bool force,
                  struct error *err)
{
    struct site *site;
    volume_hold(volume);
    int code = lock_site(gateway, volume_pool(volume), &site, err);
    code = code ? code : remove_export(site, volume, protocol, force, err);
    volume_drop(volume);
    turnstile_leave(&gateway->lock);
    return code;
}

static int change_access(struct site *site, const char *name, const struct access_change *change,
                         struct error *err)
{
    struct target *old = target_by_name(site, name);
    if (!old) {
        error_format(err, ENOENT, "there is no target %s/%s", site->name, name);
        error_next(err, "reoctl target list shows them");
        return ENOENT;
    }
    return change_rules(old, change, err);
}

int target_set(struct gateway *gateway, struct pool *pool, const char *name,
               const struct access_change *change, struct error *err)
{
    struct site *site;
    int code = lock_site(gateway, pool, &site, err);
    code = code ? code : change_access(site, name, change, err);
    turnstile_leave(&gateway->lock);
    return code;
}
