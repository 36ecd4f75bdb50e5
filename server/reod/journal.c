/*
 * An event's record is numbered by its Unix time in microseconds, so it can be numbered before the pool is
 * open. It holds a magic number (4 bytes), a version (2), the kind and the text, and then the name of the
 * token that acted, if any. Readers ignore what follows.
 */
#include "server/reod/journal.h"

#include "mgmt/common/json.h"

#include <sys/time.h>

#define EVENT_MAGIC 0x54564552 /* "REVT" */
#define EVENT_VERSION 1
#define EVENT_TEXT_BYTES 1024
#define MICROSECONDS 1000000

struct writing {
    struct journal *journal;
    struct pool *pool;
    size_t stored; /* records in the pool */
};

void journal_init(struct journal *journal, struct sched *sched, const char *pool_name)
{
    *journal = (struct journal){.events = json_array(), .unsaved = json_array()};
    text_copy(journal->pool_name, sizeof journal->pool_name, pool_name);
    waitq_init(&journal->work, sched);
    group_init(&journal->writer, sched);
}

void journal_rename(struct journal *journal, const char *pool_name)
{
    text_copy(journal->pool_name, sizeof journal->pool_name, pool_name);
    for (size_t i = 0; i < json_array_size(journal->events); i++)
        set_text(json_array_get(journal->events, i), "pool", pool_name);
}

void journal_free(struct journal *journal)
{
    json_decref(journal->events);
    json_decref(journal->unsaved);
}

static uint64_t id_at(const json_t *events, size_t index)
{
    return field_number(json_array_get(events, index), "id");
}

static void trim(json_t *events)
{
    while (json_array_size(events) > JOURNAL_EVENTS_MAX)
        json_array_remove(events, 0);
}

/* Lends the event, or gives NULL if it is there already. */
static json_t *insert(struct journal *journal, uint64_t id, const char *kind, const char *text,
                      const char *token)
{
    size_t index = json_array_size(journal->events);
    while (index && id_at(journal->events, index - 1) > id)
        index--;
    if (index && id_at(journal->events, index - 1) == id)
        return NULL;
    json_t *event =
        json_pack("{sI ss sI so so}", "id", (json_int_t)id, "pool", journal->pool_name, "time",
                  (json_int_t)(id / MICROSECONDS), "kind", json_text(kind), "text", json_text(text));
    if (token[0])
        set_text(event, "token", token);
    json_array_insert_new(journal->events, index, event);
    return event;
}

void journal_add(struct journal *journal, const char *kind, const char *text, const char *token)
{
    struct timeval now;
    gettimeofday(&now, NULL);
    size_t count = json_array_size(journal->events);
    uint64_t id = (uint64_t)now.tv_sec * MICROSECONDS + now.tv_usec;
    char bounded[EVENT_TEXT_BYTES];
    text_copy(bounded, sizeof bounded, text);
    id = count ? max_u64(id, id_at(journal->events, count - 1) + 1) : id;
    json_array_append(journal->unsaved, insert(journal, id, kind, bounded, token));
    trim(journal->events);
    trim(journal->unsaved);
    waitq_wake(&journal->work);
}

static size_t load(struct journal *journal, struct pool *pool)
{
    size_t count = 0, length;
    void *bytes;
    for (uint64_t id = 0; record_next(pool, RECORD_EVENT, &id, &bytes, &length, NULL) == 0; id++, count++) {
        struct decoder in = {.bytes = bytes, .size = length};
        char kind[NAME_BYTES], text[EVENT_TEXT_BYTES], token[NAME_BYTES] = "";
        bool known = get_uint(&in, 4) == EVENT_MAGIC && get_uint(&in, 2) == EVENT_VERSION;
        get_text(&in, kind, sizeof kind);
        get_text(&in, text, sizeof text);
        if (in.used < in.size)
            get_text(&in, token, sizeof token);
        if (known && !in.failed)
            insert(journal, id, kind, text, token);
        trim(journal->events);
        free(bytes);
    }
    return count;
}

static int drop_oldest(struct writing *writing)
{
    uint64_t id = 0;
    size_t length;
    void *bytes;
    int status = record_next(writing->pool, RECORD_EVENT, &id, &bytes, &length, NULL);
    if (status)
        return status;
    free(bytes);
    status = record_put(writing->pool, RECORD_EVENT, id, "", 0, NULL);
    writing->stored -= !status;
    return status;
}

static int save_one(struct writing *writing)
{
    json_t *unsaved = writing->journal->unsaved;
    uint64_t id = id_at(unsaved, 0);
    uint8_t bytes[2 * EVENT_TEXT_BYTES];
    struct encoder out = {.bytes = bytes, .size = sizeof bytes};
    put_uint(&out, EVENT_MAGIC, 4);
    put_uint(&out, EVENT_VERSION, 2);
    put_text(&out, field_text(json_array_get(unsaved, 0), "kind"));
    put_text(&out, field_text(json_array_get(unsaved, 0), "text"));
    put_text(&out, field_text(json_array_get(unsaved, 0), "token"));
    int status = record_put(writing->pool, RECORD_EVENT, id, bytes, out.used, NULL);
    if (status)
        return status;
    if (id_at(unsaved, 0) == id) /* unless it was trimmed meanwhile */
        json_array_remove(unsaved, 0);
    for (writing->stored++; !status && writing->stored > JOURNAL_EVENTS_MAX;)
        status = drop_oldest(writing);
    return status;
}

static bool takes_writes(struct pool *pool)
{
    struct pool_status status;
    pool_status(pool, &status);
    return status.state != POOL_UNAVAILABLE && !status.stopped;
}

static void write_events(void *argument)
{
    struct writing *writing = argument;
    struct journal *journal = writing->journal;
    for (;;) {
        bool pending = json_array_size(journal->unsaved);
        if (pending && takes_writes(writing->pool) && save_one(writing) == 0)
            continue;
        if (!journal->pool)
            break;
        waitq_wait_until(&journal->work, pending ? sched_now(journal->work.sched) + SECOND : NEVER);
    }
    free(writing);
}

void journal_attach(struct journal *journal, struct pool *pool, bool read_only)
{
    size_t stored = load(journal, pool);
    if (read_only)
        return;
    struct writing *writing = must_alloc(sizeof *writing);
    *writing = (struct writing){journal, pool, stored};
    journal->pool = pool;
    group_spawn(&journal->writer, write_events, writing);
}

void journal_detach(struct journal *journal)
{
    journal->pool = NULL;
    waitq_wake(&journal->work);
    group_wait(&journal->writer);
}
