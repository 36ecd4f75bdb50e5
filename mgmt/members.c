/* Routes about members and spares. */
#include "mgmt/handlers.h"

#include "mgmt/notices.h"

static bool is_location(const char *text)
{
    return *text == '/' || strncmp(text, "reo://", 6) == 0;
}

static int location_check(const char *location, struct error *err)
{
    if (!is_location(location))
        return error_set(err, EINVAL, "\"%.200s\" is neither an absolute path nor reo://HOST:PORT/DISK",
                         location);
    if (strlen(location) >= MEMBER_LOCATION_BYTES)
        return error_set(err, EINVAL, "%.100s... is longer than %d bytes", location,
                         MEMBER_LOCATION_BYTES - 1);
    return 0;
}

int locations_check(const json_t *locations, struct error *err)
{
    if (json_array_size(locations) > POOL_MEMBERS_MAX)
        return error_set(err, EINVAL, "a pool has at most %d members, spares included", POOL_MEMBERS_MAX);
    for (size_t i = 0; i < json_array_size(locations); i++) {
        const char *location = item_text(locations, i);
        int status = location_check(location, err);
        for (size_t j = 0; !status && j < i; j++)
            if (strcmp(location, item_text(locations, j)) == 0)
                status = error_set(err, EINVAL, "%s is given twice", location);
        if (status)
            return status;
    }
    return 0;
}

/* By its location, or by the start of its id. */
static bool is_named(const struct member_status *member, const char *name)
{
    char id[2 * UUID_BYTES + 1];
    size_t length = strlen(name);
    if (strcmp(member->location, name) == 0)
        return true;
    return length >= ID_PREFIX_MIN && strncmp(hex_format(member->id, UUID_BYTES, id), name, length) == 0;
}

/* A new disk may sit where an absent member did. The one in service is then meant. */
static bool find_by_name(struct pool *pool, const char *name, struct member_status *found)
{
    struct member_status members[POOL_MEMBERS_MAX];
    bool any = false;
    for (unsigned i = 0, count = pool_members(pool, members); i < count; i++) {
        if (!is_named(&members[i], name))
            continue;
        if (!any || members[i].backend)
            *found = members[i];
        any = true;
    }
    return any;
}

/* The label decides where the name does not: for a symbolic link, or a disk that has moved. */
static bool find_by_label(struct api_call *call, const char *location, struct member_status *member)
{
    struct member_identity identity;
    char id[2 * UUID_BYTES + 1];
    return is_location(location) &&
           call->host->members->identify(call->host->context, location, &identity, NULL) == 0 &&
           find_by_name(call->pool, hex_format(identity.member_id, UUID_BYTES, id), member);
}

int call_find_member(struct api_call *call, const char *name, struct member_status *member)
{
    if (find_by_name(call->pool, name, member) || find_by_label(call, name, member))
        return 0;
    error_format(call->err, ENOENT, "%.300s is not a member of %s", name, call->hosted->name);
    error_next(call->err, "reoctl pool show %s lists their ids and locations", call->hosted->name);
    return ENOENT;
}

static int find_subject(struct api_call *call, struct member_status *member)
{
    return call_find_member(call, field_text(call->path, "member"), member);
}

static int finish(struct api_call *call, int status, const char *location, const char *outcome)
{
    if (status)
        return status;
    call_note(call, "%s %s", location, outcome);
    return call_reply_pool(call);
}

static int open_new(struct api_call *call, const char *location, struct member **member)
{
    int status = location_check(location, call->err);
    if (status)
        return status;
    return call->host->members->open(call->hosted, location, field_flag(call->arguments, "force"), false,
                                     member, call->err);
}

static int add(struct api_call *call, bool spare,
               int (*join)(struct pool *, struct member *, bool, struct error *))
{
    const char *location = field_text(call->arguments, "location");
    struct member_status present;
    if (find_by_name(call->pool, location, &present) && present.backend) {
        if (present.spare != spare || present.fast != field_flag(call->arguments, "fast"))
            return error_set(call->err, EEXIST, "%s is already a %s%s of %s", location,
                             present.fast ? "fast " : "", present.spare ? "spare" : "member",
                             call->hosted->name);
        call_reply_pool(call);
        call_created(call, false);
        return 0;
    }
    struct member *member;
    int status = open_new(call, location, &member);
    if (!status && field_flag(call->arguments, "fast"))
        status = fast_add(call->pool, member, spare, field_flag(call->arguments, "force"), call->err);
    else if (!status)
        status = join(call->pool, member, field_flag(call->arguments, "force"), call->err);
    status = finish(call, status, location, spare ? "added as a spare" : "added");
    if (status)
        return status;
    call_created(call, true);
    if (spare)
        notice_small_spares(call);
    else
        notice_unused(call);
    return 0;
}

int add_member(struct api_call *call)
{
    if (field_flag(call->arguments, "widen") && field_flag(call->arguments, "fast"))
        return error_set(call->err, EINVAL,
                         "a fast member cannot widen the default class, which lies on bulk members");
    return add(call, false, field_flag(call->arguments, "widen") ? member_add_column : member_add);
}

int add_spare(struct api_call *call)
{
    return add(call, true, spare_add);
}

int remove_spare(struct api_call *call)
{
    struct member_status member;
    int status = find_subject(call, &member);
    if (!status)
        status = spare_remove(call->pool, member.index, call->err);
    return finish(call, status, member.location, "removed");
}

int set_member(struct api_call *call)
{
    struct member_status member;
    int status = find_subject(call, &member);
    if (!status)
        status =
            member_set_domain(call->pool, member.index, field_text(call->arguments, "domain"), call->err);
    return finish(call, status, member.location, "given another failure domain");
}

int clear_member(struct api_call *call)
{
    struct member_status member;
    int status = find_subject(call, &member);
    if (!status)
        status = member_clear(call->pool, member.index, call->err);
    return finish(call, status, member.location, "cleared");
}

int pull_member(struct api_call *call)
{
    struct member_status member;
    int status = find_subject(call, &member);
    if (!status)
        status = member_pull(call->pool, member.index, field_flag(call->arguments, "force"), call->err);
    return status ? status : call_reply_pool(call);
}

int insert_member(struct api_call *call)
{
    const char *name = field_text(call->path, "member");
    struct member_status member;
    int status = find_subject(call, &member);
    if (!status && !member.backend)
        status = call->host->members->insert(call->hosted, &member, is_location(name) ? name : NULL,
                                             field_flag(call->arguments, "force"), call->err);
    return status ? status : call_reply_pool(call);
}

int replace_member(struct api_call *call)
{
    const char *location = field_text(call->arguments, "with");
    struct member_status old, spare;
    struct member *member;
    uint64_t job = 0;
    int status = find_subject(call, &old);
    if (status)
        return status;
    bool force = field_flag(call->arguments, "force");
    struct pool_status before;
    pool_status(call->pool, &before);
    if (find_by_name(call->pool, location, &spare) && spare.spare && spare.backend) {
        status = spare_take(call->pool, old.index, spare.index, force, &job, call->err);
    } else {
        status = open_new(call, location, &member);
        if (!status)
            status = member_replace(call->pool, old.index, member, force, &job, call->err);
    }
    if (status)
        return status;
    call_note(call, "%s is to replace %s", location, old.location);
    call->reply = json_object();
    call_set_job(call, job);
    notice_capacity(call, before.capacity_bytes);
    notice_unused(call);
    return 0;
}

static bool drills_allowed(struct pool *pool)
{
    char value[SETTING_VALUE_BYTES];
    const char *key;
    for (size_t i = 0; (key = pool_setting(pool, i, value)); i++)
        if (strcmp(key, "drills") == 0)
            return strcmp(value, "on") == 0;
    return false;
}

int fault_member(struct api_call *call)
{
    const char *fault = field_text(call->arguments, "fault");
    struct member_status member;
    int status = find_subject(call, &member);
    if (status)
        return status;
    if (strcmp(fault, "none") != 0 && !drills_allowed(call->pool)) {
        error_format(call->err, EINVAL, "faults need drills=on, and %s has drills=off", call->hosted->name);
        error_next(call->err, "reoctl pool set %s drills=on", call->hosted->name);
        return EINVAL;
    }
    if (member.backend)
        status = call->host->members->fault(member.backend, fault, call->err);
    else if (strcmp(fault, "none") != 0)
        status = error_set(call->err, EINVAL, "%s is %s", member.location, member_state_name(member.state));
    if (status)
        return status;
    call_note(call, "%s given the fault %s", member.location, fault);
    return call_reply_pool(call);
}
