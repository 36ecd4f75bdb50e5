/* Waiting for jobs, with a bar. A job outlives a restart of reod or a failover, and so does the wait. */
#include "clients/ctl/print.h"
#include "mgmt/common/text.h"

#include <inttypes.h>
#include <time.h>
#include <unistd.h>

#define OUTAGE_SECONDS_MAX 30
#define LOG_LINE_SECONDS 5 /* between bars, where each takes a new line */
#define PAUSE_MICROSECONDS_MAX 250000

struct watch {
    bool quiet, terminal, drawn, answered;
    time_t last_line, last_answer;
    useconds_t pause;
};

/* Not the date, which may be set while a job runs. */
static time_t seconds_now(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec;
}

static struct watch watch_begin(const struct invocation *invocation)
{
    return (struct watch){.quiet = field_flag(invocation->local, "json"),
                          .terminal = isatty(STDOUT_FILENO),
                          .last_answer = seconds_now(),
                          .pause = 10000};
}

static void draw(struct watch *watch, struct phrase line, bool last)
{
    bool line_due = last || seconds_now() >= watch->last_line + LOG_LINE_SECONDS;
    bool shown = watch->terminal || line_due;
    if (watch->quiet || !shown)
        return;
    printf(watch->terminal ? "\r%s\033[K" : "%s", text_make_printable(line.text));
    watch->drawn = watch->terminal && !last;
    if (!watch->drawn)
        putchar('\n');
    fflush(stdout);
    watch->last_line = seconds_now();
}

static void watch_end(const struct watch *watch)
{
    if (watch->drawn)
        putchar('\n');
}

/* Pauses, unless `status` is a failure that will not pass. */
static bool go_on(struct watch *watch, int status)
{
    bool passing = status == ECONNREFUSED || status == EAGAIN || status == ENOENT || status == ETIMEDOUT;
    if (!status) {
        watch->answered = true;
        watch->last_answer = seconds_now();
    } else if (!watch->answered || !passing || seconds_now() > watch->last_answer + OUTAGE_SECONDS_MAX) {
        return false;
    }
    usleep(watch->pause);
    watch->pause = min_u64(watch->pause * 3 / 2, PAUSE_MICROSECONDS_MAX);
    return true;
}

static int check_outcome(const json_t *job, struct error *err)
{
    const char *kind = field_text(job, "kind"), *pool = field_text(job, "pool");
    if (field_number(job, "lost_bytes"))
        say_to(stderr, "reoctl: the %s job could not recover %s; see reoctl pool errors %s", kind,
               size_phrase(job, "lost_bytes").text, pool);
    if (field_is(job, "state", "done"))
        return 0;
    if (field_is(job, "state", "cancelled"))
        error_format(err, ECANCELED, "the %s job was cancelled", kind);
    else
        error_format(err, ECANCELED, "the %s job failed: %s", kind, field_text(job, "message"));
    error_next(err, "see reoctl status %s", pool);
    return ECANCELED;
}

int wait_for_job(struct invocation *invocation, json_t *job, struct error *err)
{
    struct watch watch = watch_begin(invocation);
    struct phrase id = phrase("%" PRId64, field_number(job, "id"));
    int status = 0;
    while (!job_has_ended(job) && go_on(&watch, status)) {
        json_t *reply;
        draw(&watch, progress_phrase(job), false);
        status = api_call(invocation->client, "GET", NULL, &reply, err, "/v1/jobs/{}", id.text);
        if (!status)
            json_object_update(job, reply);
        json_decref(reply);
    }
    if (!status && field_number(job, "repaired_bytes"))
        draw(&watch,
             phrase("%s, %s repaired", progress_phrase(job).text, size_phrase(job, "repaired_bytes").text),
             true);
    else if (!status)
        draw(&watch, progress_phrase(job), true);
    watch_end(&watch);
    return status ? status : check_outcome(job, err);
}

/* Draws what is going on, and fails if a job that was seen unfinished has failed. */
static int follow(struct watch *watch, const json_t *reply, json_t *seen, struct error *err)
{
    const json_t *jobs = json_object_get(reply, "jobs"), *shown = NULL;
    for (size_t i = 0; i < json_array_size(jobs); i++) {
        const json_t *job = json_array_get(jobs, i);
        struct phrase id = phrase("%" PRId64, field_number(job, "id"));
        if (field_is(job, "state", "failed") && array_has_text(seen, id.text))
            return check_outcome(job, err);
        if (job_has_ended(job))
            continue;
        array_add_text(seen, id.text);
        if (!shown || field_is(job, "state", "running"))
            shown = job;
    }
    if (shown)
        draw(watch, progress_phrase(shown), false);
    else if (watch->terminal && !field_flag(reply, "settled"))
        draw(watch, phrase("cleaning the cache, %s left", size_phrase(reply, "dirty_bytes").text), false);
    return 0;
}

int run_pool_wait(struct invocation *invocation)
{
    struct watch watch = watch_begin(invocation);
    struct error err = {0};
    json_t *reply = NULL, *seen = json_array();
    int status;
    do {
        json_decref(reply);
        status = send_request(invocation, &reply, &err);
        status = status ? status : follow(&watch, reply, seen, &err);
    } while (!field_flag(reply, "settled") && go_on(&watch, status));
    watch_end(&watch);
    json_decref(seen);
    if (status)
        return fail(invocation, reply, &err, EXIT_FAILURE);
    if (field_flag(invocation->request, "jobs") && !watch.quiet)
        say("%s has no rebuild, scrub, migration or upgrade left.", item_text(invocation->path, 0));
    else
        show_reply(invocation, reply);
    json_decref(reply);
    return EXIT_SUCCESS;
}

/* Updates `reply`, which the run gave, until its snapshot has arrived. */
static int wait_for_delivery(struct invocation *invocation, json_t *reply, struct error *err)
{
    struct watch watch = watch_begin(invocation);
    int64_t wanted = field_number(reply, "wanted");
    int status = 0;
    watch.answered = true;
    while (field_number(reply, "delivered") < wanted && !field_is(reply, "state", "failed") &&
           go_on(&watch, status)) {
        json_t *news;
        draw(&watch,
             phrase("replication  %s  %s", replication_phrase(reply).text,
                    size_phrase(reply, "sent_bytes").text),
             false);
        status = api_call(invocation->client, "GET", NULL, &news, err, "/v1/pools/{}/volumes/{}/replication",
                          item_text(invocation->path, 0), item_text(invocation->path, 1));
        if (!status)
            json_object_update(reply, news);
        json_decref(news);
    }
    watch_end(&watch);
    if (status || field_number(reply, "delivered") >= wanted)
        return status;
    error_format(err, ECANCELED, "the replication failed, and will be tried again: %s",
                 field_text(reply, "error"));
    error_next(err, "%s", field_text(reply, "next"));
    return ECANCELED;
}

int run_replication(struct invocation *invocation)
{
    struct error err = {0};
    json_t *reply;
    int status = send_request(invocation, &reply, &err);
    if (!status && field_flag(invocation->local, "wait"))
        status = wait_for_delivery(invocation, reply, &err);
    if (status)
        return fail(invocation, reply, &err, EXIT_FAILURE);
    show_reply(invocation, reply);
    json_decref(reply);
    return EXIT_SUCCESS;
}
