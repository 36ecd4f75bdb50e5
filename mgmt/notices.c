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
    uint64_t largest = 0;
    for (unsigned i = 0; i < count; i++)
        largest = max_u64(largest, members[i].spare ? 0 : members[i].size_bytes);
    for (unsigned i = 0; i < count; i++) {
        char has[UNIT_TEXT_BYTES], needs[UNIT_TEXT_BYTES];
        if (members[i].spare && members[i].size_bytes < largest)
            notice(call, json_format("The spare %s has %s, and the largest member %s. It takes over only "
                                     "from a member whose data fits, and the capacity may then fall.",
                                     members[i].location, size_format(members[i].size_bytes, has),
                                     size_format(largest, needs)));
    }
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
    set_unused(object, &preview->unused, pool);
    if (preview->unused.bytes)
        notice(call, describe(&preview->unused, pool));
    if (pool)
        notice_small_spares(call);
}
