/* Care of the disks: trims, members that grow, and what disks say of their health. */
#include "mgmt/care.h"

#include "mgmt/handlers.h"
#include "mgmt/notices.h"

int trim_pool(struct api_call *call)
{
    uint64_t job;
    int status = pool_trim(call->pool, &job, call->err);
    if (status)
        return status;
    call->reply = json_object();
    call_set_job(call, job);
    return 0;
}

int grow_member(struct api_call *call)
{
    struct member_status member;
    int status = call_find_member(call, field_text(call->path, "member"), &member);
    if (status || (status = member_grow(call->pool, member.index, call->err)))
        return status;
    call_note(call, "%s grown", member.location);
    call_reply_pool(call);
    notice_unused(call);
    notice_small_spares(call);
    return 0;
}

void set_care(json_t *object, const struct member_status *member)
{
    static const char *const verdicts[] = {[HEALTH_UNKNOWN] = "unknown",
                                           [HEALTH_GOOD] = "good",
                                           [HEALTH_WARNING] = "warning",
                                           [HEALTH_FAILING] = "failing"};
    struct member_health health = {.finding = "it is not open"};
    if (member->backend)
        health = member_health(member->backend);
    set_text(object, "health", verdicts[health.verdict]);
    set_text(object, "health_finding", health.finding);
    set_flag(object, "discards", member->backend && member->backend->discards);
    set_number(object, "discarded_bytes", member->discarded_bytes);
}
