/*
 * The names by which NBD clients ask for exports.
 *
 * A client that reconnects has nothing but the name, so an export keeps it when its volume or its pool is
 * renamed, and no two on a gateway have the same. A later one gets a suffix that no volume's name can have.
 */
#include "server/block/state.h"

#include <stdio.h>

static bool is_among(const struct list *targets, const struct target *named)
{
    LIST_EACH (struct target, target, targets, link)
        if (target != named && !strcmp(target->iqn, named->iqn))
            return true;
    return false;
}

/* `own` stands for the site's targets. */
static bool is_taken(const struct site *site, const struct list *own, const struct target *named)
{
    LIST_EACH (struct site, other, &site->gateway->sites, link)
        if (is_among(other == site ? own : &other->targets, named))
            return true;
    return false;
}

static void choose(const struct site *site, const struct list *own, const struct volume *volume,
                   struct target *target)
{
    char path[2 * NAME_BYTES];
    snprintf(target->iqn, sizeof target->iqn, "%s/%s", site->name, volume_path(site, volume, '@', path));
    for (unsigned number = 2; is_taken(site, own, target); number++)
        snprintf(target->iqn, sizeof target->iqn, "%s/%s~%u", site->name, path, number);
}

void nbd_name_choose(const struct site *site, const struct volume *volume, struct target *target)
{
    choose(site, &site->targets, volume, target);
}

/* A release without NBD may have deleted the volume. A pool from elsewhere may bring a name that is in use.
 */
static void review(struct site *site, struct list *targets, struct target *target)
{
    const struct volume *volume = volume_by_id(site->pool, target->exports->volume_id);
    char before[IQN_BYTES];
    struct error err;
    if (volume && !is_taken(site, targets, target))
        return;
    text_copy(before, sizeof before, target->iqn);
    if (volume) {
        choose(site, targets, volume, target);
        gateway_event(site->gateway, "%s: the NBD export %s is now %s, because another pool has that name",
                      site->name, before, target->iqn);
    } else {
        target->export_count = 0;
    }
    if (target_save(site, target, &err))
        gateway_event(site->gateway, "%s: cannot update the NBD export %s: %s", site->name, before,
                      err.message);
    if (!target->export_count)
        target_free(target);
}

void nbd_targets_review(struct site *site, struct list *targets)
{
    LIST_EACH (struct target, target, targets, link)
        if (target->protocol == PROTOCOL_NBD)
            review(site, targets, target);
}
