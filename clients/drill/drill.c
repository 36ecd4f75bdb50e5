/* The load runs in a thread of its own, so that API calls neither hold it up nor count as its latency. */
#include "clients/drill/drill.h"

#include "clients/iscsi/program.h"

#include <inttypes.h>
#include <pthread.h>
#include <stdatomic.h>
#include <unistd.h>

#define WRITE_PERCENT 50
#define POLL_MICROSECONDS 50000
#define REQUEST_DEADLINE (120 * SECOND)
#define RECOVERY_DEADLINE (1800 * SECOND)

enum phase {
    PHASE_BEFORE,
    PHASE_DURING,
    PHASE_RECOVERING,
    PHASE_AFTER,
    PHASES,
};

static const char *const phase_names[PHASES] = {"before", "during", "recovering", "after"};

struct round {
    struct drill *drill;
    const struct drill_kind *kind;
    _Atomic enum phase phase;
    atomic_bool over;
    struct tally tallies[PHASES];
    int load_status;
    struct error load_error;
    uint64_t recovery_time, unreadable_bytes;
    int64_t faults_caught;
};

static bool not_interrupted(void *unused)
{
    (void)unused;
    return !interrupted();
}

static void count_failed_bytes(void *bytes, const struct lun_io *request)
{
    *(uint64_t *)bytes += request->failure[0] ? request->length : 0;
}

static int whole_pass(struct drill *drill, enum checker_pass pass, uint64_t *failed_bytes, struct error *err)
{
    const struct checker_run run = {.pass = pass,
                                    .depth = drill->depth,
                                    .proceed = not_interrupted,
                                    .finished = count_failed_bytes,
                                    .context = failed_bytes};
    int status = checker_run(&drill->checker, drill->lun, &run, err);
    return !status && interrupted() ? error_set(err, EINTR, "interrupted") : status;
}

int drill_prepare(struct drill *drill, struct error *err)
{
    uint64_t seed = mix_u64(clock_now() ^ (uint64_t)getpid()), failed_bytes = 0;
    snprintf(drill->volume, sizeof drill->volume, "drill-%012" PRIx64, seed >> 16);
    snprintf(drill->initiator, sizeof drill->initiator, LUN_INITIATOR_DEFAULT "-%s", drill->volume);
    json_t *volume = NULL;
    int status = api_call(drill->api, "POST",
                          json_pack("{ss sI ss*}", "name", drill->volume, "size",
                                    (json_int_t)drill->size_bytes, "class", drill->class),
                          NULL, err, "/v1/pools/{}/volumes", drill->pool);
    drill->created = !status;
    if (!status)
        status = api_call(drill->api, "PUT", json_pack("{s[s]}", "allow_initiators", drill->initiator),
                          &volume, err, "/v1/pools/{}/volumes/{}/export", drill->pool, drill->volume);
    drill->url = status ? NULL : strdup(field_text(volume, "url"));
    json_decref(volume);
    const struct lun_options options = {&drill->url, 1, drill->initiator, REQUEST_DEADLINE, 0};
    if (!status)
        status = lun_connect(&options, &drill->lun, err);
    if (status)
        return status;
    checker_init(&drill->checker, seed, 0, drill->size_bytes);
    status = whole_pass(drill, CHECKER_FILL, &failed_bytes, err);
    return !status && failed_bytes ? error_set(err, EIO, "writes failed before any fault was made") : status;
}

int drill_clean_up(struct drill *drill, struct error *err)
{
    if (drill->lun)
        lun_disconnect(drill->lun);
    checker_free(&drill->checker);
    int status = 0;
    if (drill->url)
        status = api_call(drill->api, "DELETE", json_pack("{sb}", "force", true), NULL, err,
                          "/v1/pools/{}/volumes/{}/export", drill->pool, drill->volume);
    free(drill->url);
    if (drill->created && !status)
        status = api_call(drill->api, "DELETE", NULL, NULL, err, "/v1/pools/{}/volumes/{}", drill->pool,
                          drill->volume);
    if (status)
        error_next(err, "unexport and delete the scratch volume %s/%s", drill->pool, drill->volume);
    return status;
}

static bool round_goes_on(void *argument)
{
    return !((struct round *)argument)->over;
}

static void count_request(void *argument, const struct lun_io *request)
{
    struct round *round = argument;
    tally_add(&round->tallies[round->phase], request);
}

static void *run_load(void *argument)
{
    struct round *round = argument;
    const struct checker_run run = {.pass = CHECKER_MIXED,
                                    .depth = round->drill->depth,
                                    .write_percent = WRITE_PERCENT,
                                    .proceed = round_goes_on,
                                    .finished = count_request,
                                    .context = round};
    round->load_status = checker_run(&round->drill->checker, round->drill->lun, &run, &round->load_error);
    round->over = true;
    return NULL;
}

static int pause_briefly(struct round *round, struct error *err)
{
    usleep(POLL_MICROSECONDS);
    return interrupted() || round->over ? error_set(err, EINTR, "interrupted") : 0;
}

static int hold(struct round *round, enum phase phase, struct error *err)
{
    round->phase = phase;
    int status = 0;
    for (uint64_t end = clock_now() + round->drill->seconds * SECOND; !status && clock_now() < end;)
        status = pause_briefly(round, err);
    return status;
}

static int act_on(struct round *round, size_t victim, const char *action, json_t *arguments, json_t **pool,
                  struct error *err)
{
    const struct drill *drill = round->drill;
    return api_call(drill->api, "POST", arguments, pool, err, "/v1/pools/{}/members/{}/{}", drill->pool,
                    field_text(json_array_get(drill->victims, victim), "id"), action);
}

static int strike(struct round *round, size_t victim, struct error *err)
{
    if (!round->kind->fault)
        return act_on(round, victim, "pull", NULL, NULL, err);
    return act_on(round, victim, "fault", json_pack("{ss}", "fault", round->kind->fault), NULL, err);
}

static int64_t errors_of(const json_t *pool, const json_t *victim)
{
    size_t i;
    json_t *member;
    json_array_foreach (json_object_get(pool, "members"), i, member)
        if (field_is(member, "id", field_text(victim, "id")))
            return field_number(json_object_get(member, "errors"), "checksum");
    return 0;
}

static int undo(struct round *round, size_t victim, struct error *err)
{
    const json_t *member = json_array_get(round->drill->victims, victim);
    json_t *pool = NULL;
    int status = round->kind->fault
                     ? act_on(round, victim, "fault", json_pack("{ss}", "fault", "none"), &pool, err)
                     : act_on(round, victim, "insert", NULL, &pool, err);
    round->faults_caught += errors_of(pool, member);
    json_decref(pool);
    if (status) {
        error_context(err, "the fault on %s is still in force", field_text(member, "location"));
        error_next(err, "reoctl member %s %s %s%s", round->kind->fault ? "fault" : "insert",
                   round->drill->pool, field_text(member, "id"), round->kind->fault ? " none" : "");
    }
    return status ? status : act_on(round, victim, "clear", NULL, NULL, err);
}

static int hold_faults(struct round *round, struct error *err)
{
    round->phase = PHASE_DURING;
    size_t struck = 0;
    int status = 0;
    while (!status && struck < json_array_size(round->drill->victims)) {
        status = strike(round, struck, err);
        if (!status)
            struck++;
    }
    /* A request that got no answer may have taken effect all the same. */
    if (status && status != EPERM)
        undo(round, struck, &(struct error){0});
    if (!status)
        status = hold(round, PHASE_DURING, err);
    round->phase = PHASE_RECOVERING;
    round->recovery_time = clock_now();
    while (struck--) {
        int undo_status = undo(round, struck, err);
        if (undo_status) /* a fault that is left in force matters most */
            status = undo_status;
    }
    return status;
}

static int wait_for_recovery(struct round *round, struct error *err)
{
    uint64_t began = round->recovery_time;
    for (;;) {
        json_t *pool = NULL;
        int status = api_call(round->drill->api, "GET", NULL, &pool, err, "/v1/pools/{}", round->drill->pool);
        bool whole = pool_is_whole(pool);
        json_decref(pool);
        round->recovery_time = clock_now() - began;
        if (status || whole)
            return status;
        if (round->recovery_time > RECOVERY_DEADLINE)
            return error_set(err, ETIMEDOUT,
                             "the pool is still not healthy half an hour after the fault ended");
        if (pause_briefly(round, err))
            return EINTR;
    }
}

static json_t *round_report(const struct round *round, uint64_t wrong_sectors)
{
    json_t *members = json_array(), *victim;
    size_t i;
    json_array_foreach (round->drill->victims, i, victim)
        json_array_append(members, json_object_get(victim, "location"));
    uint64_t lost = wrong_sectors * CHECKER_SECTOR_BYTES + round->unreadable_bytes, errors = 0;
    json_t *report = json_pack("{ss so sf sI sI}", "drill", round->kind->name, "members", members,
                               "recovery_seconds", (double)round->recovery_time / SECOND, "lost_bytes",
                               (json_int_t)lost, "corruptions_caught", (json_int_t)round->faults_caught);
    for (enum phase phase = 0; phase < PHASES; phase++) {
        json_object_set_new(report, phase_names[phase], tally_json(&round->tallies[phase]));
        errors += round->tallies[phase].errors;
    }
    json_object_set_new(report, "errors", json_integer((json_int_t)errors));
    return report;
}

int drill_run(struct drill *drill, const struct drill_kind *kind, json_t **report, struct error *err)
{
    struct round *round = must_alloc(sizeof *round);
    round->drill = drill;
    round->kind = kind;
    uint64_t wrong_before = drill->checker.wrong_sectors;
    pthread_t load;
    REQUIRE(pthread_create(&load, NULL, run_load, round) == 0);
    int status = hold(round, PHASE_BEFORE, err);
    if (!status)
        status = drill_check(drill, kind, err);
    if (!status)
        status = hold_faults(round, err);
    if (!status)
        status = wait_for_recovery(round, err);
    if (!status)
        status = hold(round, PHASE_AFTER, err);
    round->over = true;
    pthread_join(load, NULL);
    /* A load that fails ends the round, which the steps above take for an interruption. */
    bool step_failed = status && status != EINTR;
    if (round->load_status && !step_failed) {
        status = round->load_status;
        *err = round->load_error;
    }
    if (!status)
        status = whole_pass(drill, CHECKER_VERIFY, &round->unreadable_bytes, err);
    if (!status)
        *report = round_report(round, drill->checker.wrong_sectors - wrong_before);
    free(round);
    return status;
}
