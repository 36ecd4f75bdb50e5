/* Routes about long work. */
#include "mgmt/handlers.h"

#include "mgmt/features.h"

#include <inttypes.h>
#include <stdio.h>

/* NULL if the pool has no such job. */
static json_t *find_job(const struct hosted_pool *hosted, uint64_t id)
{
    struct job_status jobs[POOL_JOBS_MAX];
    for (unsigned i = 0, count = hosted->pool ? pool_jobs(hosted->pool, jobs) : 0; i < count; i++)
        if (jobs[i].id == id)
            return job_json(&jobs[i], hosted->name);
    return NULL;
}

void call_set_job(struct api_call *call, uint64_t id)
{
    json_t *job = find_job(call->hosted, id);
    call->status = job ? 202 : 200;
    json_object_set_new(call->reply, "job", job ? job : json_null());
}

static int add_jobs(struct api_call *call, struct hosted_pool *hosted, void *page)
{
    (void)call;
    struct job_status jobs[POOL_JOBS_MAX];
    for (unsigned i = 0, count = hosted->pool ? pool_jobs(hosted->pool, jobs) : 0; i < count; i++) {
        char key[40];
        snprintf(key, sizeof key, "%016" PRIx64 "%016" PRIx64, jobs[i].started, jobs[i].id);
        page_add(page, key, job_json(&jobs[i], hosted->name));
    }
    return 0;
}

int list_jobs(struct api_call *call)
{
    return page_of_pools(call, add_jobs);
}

struct job_action {
    uint64_t id;
    int (*apply)(struct pool *pool, uint64_t id, struct error *err); /* NULL to look */
};

static int act_if_here(struct api_call *call, struct hosted_pool *hosted, void *argument)
{
    const struct job_action *action = argument;
    if (call->reply) /* an earlier pool had it */
        return 0;
    call->reply = find_job(hosted, action->id);
    if (!call->reply || !action->apply)
        return 0;
    int status = action->apply(hosted->pool, action->id, call->err);
    json_t *after = find_job(hosted, action->id);
    json_object_update(call->reply, after);
    json_decref(after);
    return status;
}

static int act(struct api_call *call, int (*apply)(struct pool *, uint64_t, struct error *))
{
    const char *id = field_text(call->path, "job");
    struct job_action action = {.apply = apply};
    if (!number_parse(id, &action.id))
        return error_set(call->err, EINVAL, "\"%.40s\" is not a job's id, which is a number", id);
    int status = call_each_pool(call, act_if_here, &action);
    if (status || call->reply)
        return status;
    json_t *peers = call_ask_peers(call);
    for (size_t i = 0; !call->reply && i < json_array_size(peers); i++) {
        const json_t *peer = json_array_get(peers, i);
        call->status = (int)field_number(peer, "status");
        if (call->status != 404)
            call->reply = json_incref(json_object_get(peer, "body"));
    }
    json_decref(peers);
    if (call->reply)
        return 0;
    error_format(call->err, ENOENT, "there is no job %s", id);
    error_next(call->err, "see reoctl job list");
    return ENOENT;
}

int show_job(struct api_call *call)
{
    return act(call, NULL);
}

int pause_job(struct api_call *call)
{
    return act(call, job_pause);
}

int resume_job(struct api_call *call)
{
    return act(call, job_resume);
}

int cancel_job(struct api_call *call)
{
    return act(call, job_cancel);
}

int scrub_pool(struct api_call *call)
{
    uint64_t job = 0;
    int status = pool_scrub(call->pool, &job, call->err);
    call->reply = json_object();
    call_set_job(call, job);
    return status;
}

int upgrade_pool(struct api_call *call)
{
    uint64_t job = 0;
    int status = call->host->pools->upgrade(call->hosted, &job, call->err);
    if (status)
        return status;
    struct pool_status after;
    pool_status(call->pool, &after);
    call->reply = json_pack("{so}", "features", features_to_json(after.features));
    call_set_job(call, job);
    return 0;
}

int settle_pool(struct api_call *call)
{
    struct pool_status status;
    struct job_status jobs[POOL_JOBS_MAX];
    pool_status(call->pool, &status);
    if (status.state == POOL_UNAVAILABLE)
        return error_set(call->err, EAGAIN, "pool %s is unavailable", status.name);
    call->reply = json_object();
    set_flag(call->reply, "settled",
             field_flag(call->arguments, "jobs") ? pool_jobs_done(call->pool) : pool_settled(call->pool));
    set_number(call->reply, "dirty_bytes", status.dirty_bytes);
    json_t *list = set_array(call->reply, "jobs");
    for (unsigned i = 0, count = pool_jobs(call->pool, jobs); i < count; i++)
        json_array_append_new(list, job_json(&jobs[i], status.name));
    return 0;
}
