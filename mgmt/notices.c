#include "mgmt/notices.h"

#include "reo/base/units.h"

static void notice(struct api_call *call, json_t *text)
{
    json_t *notices = json_object_get(call->reply, "notices");
    json_array_append_new(notices ? notices : set_array(call->reply, "notices"), text);
}

static json_t *remedy(const struct unused_room *unused, const char *pool)
{
    char size[UNIT_TEXT_BYTES];
    if (!unused->width)
        return json_text(unused->bytes > unused->beyond_bytes
                             ? "No other width gives more capacity; more members of the larger size would."
                             : "No width would use it.");
    size_format(unused->capacity_bytes, size);
    return pool ? json_format("A migration to width %u would give a capacity of %s: reoctl pool migrate %s "
                              "--width %u",
                              unused->width, size, pool, unused->width)
                : json_format("--width %u would give a capacity of %s.", unused->width, size);
}

static json_t *describe(const struct unused_room *unused, const char *pool)
{
    char size[UNIT_TEXT_BYTES], beyond[UNIT_TEXT_BYTES];
    json_t *next = remedy(unused, pool), *text;
    size_format(unused->bytes, size);
    if (unused->beyond_bytes)
        text = json_format("%s of the members is unused, %s of it past the most that this pool can address "
                           "on one member. %s",
                           size, size_format(unused->beyond_bytes, beyond), json_string_value(next));
    else
        text = json_format("%s of the members is unused, because a stripe needs equal room on each of its "
                           "members. %s",
                           size, json_string_value(next));
    json_decref(next);
    return text;
}

void set_unused(json_t *object, const struct unused_room *unused, const char *pool)
{
    if (!unused->bytes) {
        json_object_set_new(object, "unused", json_null());
        return;
    }
    json_t *room = set_object(object, "unused");
    set_number(room, "bytes", unused->bytes);
    set_number(room, "width", unused->width);
    set_number(room, "capacity_bytes", unused->capacity_bytes);
    json_object_set_new(room, "message", describe(unused, pool));
}

void notice_capacity(struct api_call *call, uint64_t before)
{
    char from[UNIT_TEXT_BYTES], to[UNIT_TEXT_BYTES];
    struct pool_status now;
    pool_status(call->pool, &now);
    if (now.capacity_bytes < before)
        notice(call, json_format("The capacity of %s falls from %s to %s.", now.name,
                                 size_format(before, from), size_format(now.capacity_bytes, to)));
}

void notice_unused(struct api_call *call)
{
    struct unused_room unused;
    pool_unused_room(call->pool, &unused);
    if (unused.bytes)
        notice(call, describe(&unused, call->hosted->name));
}

void notice_small_spares(struct api_call *call)
{
    struct member_status members[POOL_MEMBERS_MAX];
    unsigned count = pool_members(call->pool, members);
    uint64_t of_tier[2] = {0};
    for (unsigned i = 0; i < count; i++)
        of_tier[members[i].fast] =
            max_u64(of_tier[members[i].fast], members[i].spare ? 0 : members[i].size_bytes);
    for (unsigned i = 0; i < count; i++) {
        uint64_t largest = of_tier[members[i].fast];
        char has[UNIT_TEXT_BYTES], needs[UNIT_TEXT_BYTES];
        if (members[i].spare && members[i].size_bytes < largest)
            notice(call, json_format("The spare %s has %s, and the largest member %s. It takes over only "
                                     "from a member whose data fits, and the capacity may then fall.",
                                     members[i].location, size_format(members[i].size_bytes, has),
                                     size_format(largest, needs)));
    }
}

void notice_log_copies(struct api_call *call)
{
    struct pool_status now;
    pool_status(call->pool, &now);
    if (now.log_copies < now.metadata_copies)
        notice(call, json_format("The newest writes to %s now survive a crash together with %u failed "
                                 "member%s, where its codes survive up to %u.",
                                 now.name, now.log_copies - 1, now.log_copies == 2 ? "" : "s",
                                 now.metadata_copies - 1));
}

void notice_class_waits(struct api_call *call, const char *name)
{
    notice(call, json_format("Class %s takes data once the log and the metadata have their further copies: "
                             "reoctl pool wait %s --jobs",
                             name, call->hosted->name));
}

void notice_class_change(struct api_call *call, const char *before)
{
    const char *now = volume_class_name(call->volume);
    struct class_status from, to;
    struct error kept = *call->err;
    bool known = call_find_class(call, strcmp(before, CLASS_AUTO) ? before : CLASS_DEFAULT, &from) == 0 &&
                 call_find_class(call, strcmp(now, CLASS_AUTO) ? now : CLASS_DEFAULT, &to) == 0;
    *call->err = kept;
    if (known && to.code->tolerance < from.code->tolerance)
        notice(call, json_format("The code of %s survives %u failure%s, where that of %s survives %u.",
                                 to.name, to.code->tolerance, to.code->tolerance == 1 ? "" : "s", from.name,
                                 from.code->tolerance));
    if (volume_is_moving(call->volume))
        notice(call, json_format("Its data and its snapshots move in the background: reoctl pool wait %s "
                                 "--jobs. What it shares with a clone or "
                                 "a copy lies in whichever of their classes survives more, and among equals "
                                 "stays where it is.",
                                 call->hosted->name));
}

static void notice_tiers(struct api_call *call, json_t *object, const struct layout_preview *preview)
{
    if (!preview->fast_members)
        return;
    set_number(object, "fast_members", preview->fast_members);
    set_number(object, "bulk_copies", preview->bulk_copies);
    if (preview->bulk_copies)
        notice(call, json_format("%u of the %u copies of the log and the metadata go to bulk members, so a "
                                 "durable write still waits for one of those. "
                                 "%u fast members, in as many failure domains as the pool has, would avoid "
                                 "that; so would log-copies=%u, with less safety for the newest writes.",
                                 preview->bulk_copies, preview->copies, preview->copies,
                                 (unsigned)max_u64(preview->copies - preview->bulk_copies, 1)));
}

void notice_preview(struct api_call *call, json_t *object, const struct layout_preview *preview)
{
    const char *pool = call->pool ? call->hosted->name : NULL;
    struct member_status members[POOL_MEMBERS_MAX];
    for (unsigned i = 0, count = pool ? pool_members(call->pool, members) : 0; i < count; i++) {
        if (preview->staying & BIT(members[i].index))
            notice(call, json_format("This calls off the removal of %s, which stays in the pool.",
                                     members[i].location));
    }
    notice_tiers(call, object, preview);
    set_unused(object, &preview->unused, pool);
    if (preview->unused.bytes)
        notice(call, describe(&preview->unused, pool));
    if (pool)
        notice_small_spares(call);
}

void notice_key_file(struct api_call *call)
{
    const struct hosted_pool *hosted = call->hosted;
    if (!call->key)
        return;
    if (hosted->key_file[0]) {
        notice(call,
               json_format("reod reads %s when it starts. Keep a copy elsewhere: without the key, nobody "
                           "can read the pool.",
                           hosted->key_file));
        return;
    }
    if (call->key->path)
        notice(call, json_format("reod does not find this key in %s, so it has not remembered that path.",
                                 call->key->path));
    notice(call,
           json_format("After a restart %s is locked, unless the systemd credential %s.key holds this key.",
                       hosted->name, hosted->name));
}

void notice_old_key(struct api_call *call)
{
    struct member_status members[POOL_MEMBERS_MAX];
    for (unsigned i = 0, count = pool_members(call->pool, members); i < count; i++)
        if (!members[i].backend || members[i].set_aside)
            notice(call,
                   json_format("%s is out of service, and still has the old key. Keep that key until it has "
                               "returned or been replaced: if the others fail, only that opens it.",
                               members[i].location));
}
