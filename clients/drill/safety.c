#include "clients/drill/drill.h"

#include "clients/common/member_names.h"
#include "reo/base/units.h"

bool pool_is_whole(const json_t *pool)
{
    size_t i;
    json_t *item;
    json_array_foreach (json_object_get(pool, "members"), i, item)
        if (!field_is(item, "state", "ok") && !field_flag(item, "spare"))
            return false;
    json_array_foreach (json_object_get(pool, "jobs"), i, item)
        if (field_is(item, "kind", "rebuild") && !field_number(item, "ended"))
            return false;
    return field_is(pool, "state", "healthy");
}

/* A drill clears its victims' error counts, which must not hide real errors. */
static bool is_sound(const json_t *member)
{
    const json_t *errors = json_object_get(member, "errors");
    return field_is(member, "state", "ok") && !field_number(errors, "read") &&
           !field_number(errors, "write") && !field_number(errors, "checksum");
}

static bool is_victim(const struct drill *drill, const json_t *member)
{
    size_t i;
    json_t *victim;
    json_array_foreach (drill->victims, i, victim)
        if (victim == member)
            return true;
    return false;
}

/* The scratch volume's. NULL also from a reod that knows no classes. */
static const json_t *drilled_class(const struct drill *drill, const json_t *pool)
{
    size_t i;
    json_t *class;
    json_array_foreach (json_object_get(pool, "classes"), i, class)
        if (field_is(class, "name", drill->class ?: "default"))
            return class;
    return NULL;
}

/* The one with that name, or else the busiest, which the scratch volume is likeliest to use. */
static json_t *find_victim(const struct drill *drill, const json_t *pool, const char *name)
{
    size_t i;
    json_t *member, *best = NULL;
    json_array_foreach (json_object_get(pool, "members"), i, member) {
        bool other_tier =
            field_is(member, "tier", "fast") != field_is(drilled_class(drill, pool), "tier", "fast");
        if (!is_sound(member) || is_victim(drill, member) || (!name && other_tier))
            continue;
        if (name ? member_is_named(member, name)
                 : !best || field_number(member, "written_bytes") > field_number(best, "written_bytes"))
            best = member;
    }
    return best;
}

static int choose_victims(struct drill *drill, const json_t *pool, struct error *err)
{
    json_array_clear(drill->victims);
    for (unsigned i = 0; i < drill->victim_count; i++) {
        json_t *victim = find_victim(drill, pool, drill->named[i]);
        if (!victim) {
            error_format(err, ENOENT,
                         "%s: no such member of %s is in service, free of errors and not yet chosen",
                         drill->named[i] ?: "choosing a member", drill->pool);
            error_next(err, "reoctl pool show %s", drill->pool);
            return ENOENT;
        }
        json_array_append(drill->victims, victim);
    }
    return 0;
}

static int check_settings(const struct drill *drill, const struct drill_kind *kind, const json_t *pool,
                          struct error *err)
{
    const json_t *settings = json_object_get(pool, "settings");
    uint64_t delay;
    if (kind->fault && !field_is(settings, "drills", "on")) {
        error_format(err, EPERM, "the %s drill needs drills=on", kind->name);
        error_next(err, "reoctl pool set %s drills=on", drill->pool);
        return EPERM;
    }
    if (!kind->fault && duration_parse(field_text(settings, "rebuild-delay"), &delay, NULL) == 0 &&
        delay <= 2 * drill->seconds) {
        error_format(err, EPERM, "rebuild-delay is so short that a pulled member could be replaced for good");
        error_next(err, "raise it above twice --seconds with reoctl pool set %s rebuild-delay=...",
                   drill->pool);
        return EPERM;
    }
    return 0;
}

/* `survives` does not count a fault that has done no harm yet. */
static int check_no_faults(const struct drill *drill, const json_t *pool, struct error *err)
{
    size_t i;
    json_t *member;
    json_array_foreach (json_object_get(pool, "members"), i, member) {
        if (field_is(member, "faults", "none"))
            continue;
        error_format(err, EPERM, "%s has a fault in force: %s", field_text(member, "location"),
                     field_text(member, "faults"));
        error_next(err, "reoctl member fault %s %s none", drill->pool, field_text(member, "id"));
        return EPERM;
    }
    return 0;
}

static int check_margins(const struct drill *drill, const json_t *pool, struct error *err)
{
    int64_t survives = field_number(pool, "survives");
    int64_t room = field_number(pool, "capacity_bytes") - field_number(pool, "used_bytes");
    char text[UNIT_TEXT_BYTES];
    const json_t *class = drilled_class(drill, pool);
    if (!class && drill->class)
        return error_set(err, ENOENT, "there is no class %s/%.64s", drill->pool, drill->class);
    if (class) {
        survives = field_number(class, "survives") < survives ? field_number(class, "survives") : survives;
        room = field_number(class, "free_bytes");
    }
    if (!pool_is_whole(pool)) {
        error_format(err, EPERM, "%s is not healthy, so a drill would put its data at risk", drill->pool);
        error_next(err, "reoctl status %s", drill->pool);
        return EPERM;
    }
    if ((int64_t)drill->victim_count > survives)
        return error_set(err, EPERM,
                         "%s would not survive this drill: it tolerates %d failed members, not %d",
                         drill->pool, (int)survives, (int)drill->victim_count);
    if (!drill->created && (int64_t)drill->size_bytes > room / 2) {
        error_format(err, ENOSPC, "the scratch volume would take more than half of the %s that are free",
                     size_format(room, text));
        error_next(err, "give a smaller --size");
        return ENOSPC;
    }
    return 0;
}

int drill_check(struct drill *drill, const struct drill_kind *kind, struct error *err)
{
    json_t *pool = NULL;
    int status = api_call(drill->api, "GET", NULL, &pool, err, "/v1/pools/{}", drill->pool);
    if (!status)
        status = check_margins(drill, pool, err);
    if (!status)
        status = check_no_faults(drill, pool, err);
    if (!status)
        status = check_settings(drill, kind, pool, err);
    if (!status)
        status = choose_victims(drill, pool, err);
    json_decref(pool);
    return status;
}
