#include "server/reod/key_safe.h"

#include "mgmt/common/text.h"
#include "proto/loop/workers.h"
#include "reo/base/turnstile.h"
#include "server/reod/state.h"

#include <stdio.h>
#include <xxhash.h>

#define FILE_PATIENCE (5 * SECOND)
#define CANDIDATES (PLACE_KEY_FILES + 2)
#define REFUSALS_KEPT 64

struct kept_key {
    struct list link;
    uint8_t pool_id[UUID_BYTES];
    struct pool_key key;
};

struct key_safe {
    struct event_loop *loop;
    struct workers *workers;
    struct list keys;
    struct turnstile deriving; /* each derivation takes much memory */
    /* Digests of the latest files and envelopes that did not fit each other. */
    uint64_t refusals[REFUSALS_KEPT], refusal_count;
};

struct key_safe *key_safe_create(struct event_loop *loop)
{
    struct key_safe *safe = must_alloc(sizeof *safe);
    safe->loop = loop;
    safe->workers = workers_create(loop->events);
    list_init(&safe->keys);
    turnstile_init(&safe->deriving, loop->sched);
    return safe;
}

static void erase(struct kept_key *kept)
{
    explicit_bzero(kept, sizeof *kept);
    free(kept);
}

void key_safe_destroy(struct key_safe *safe)
{
    for (struct list *link; (link = list_pop(&safe->keys));)
        erase(CONTAINER_OF(link, struct kept_key, link));
    workers_destroy(safe->workers);
    free(safe);
}

static struct kept_key *find(struct key_safe *safe, const uint8_t pool_id[UUID_BYTES])
{
    LIST_EACH (struct kept_key, kept, &safe->keys, link)
        if (memcmp(kept->pool_id, pool_id, UUID_BYTES) == 0)
            return kept;
    return NULL;
}

const struct pool_key *key_safe_find(struct key_safe *safe, const uint8_t pool_id[UUID_BYTES])
{
    const struct kept_key *kept = find(safe, pool_id);
    return kept ? &kept->key : NULL;
}

void key_safe_put(struct key_safe *safe, const uint8_t pool_id[UUID_BYTES], const struct pool_key *key)
{
    struct kept_key *kept = find(safe, pool_id);
    if (!kept) {
        kept = must_alloc(sizeof *kept);
        memcpy(kept->pool_id, pool_id, UUID_BYTES);
        list_append(&safe->keys, &kept->link);
    }
    kept->key = *key;
}

void key_safe_forget(struct key_safe *safe, const uint8_t pool_id[UUID_BYTES])
{
    struct kept_key *kept = find(safe, pool_id);
    if (!kept)
        return;
    list_remove(&kept->link);
    erase(kept);
}

struct derivation {
    bool seals;
    struct key_envelope envelope;
    struct pool_key key;
    struct user_key user_key;
    struct error *err;
    int status;
};

static void derivation_run(void *argument)
{
    struct derivation *work = argument;
    work->status = work->seals ? envelope_seal(&work->envelope, &work->key, work->user_key, work->err)
                               : envelope_open(&work->envelope, work->user_key, &work->key, work->err);
}

static int derive(struct key_safe *safe, struct derivation *work)
{
    turnstile_enter(&safe->deriving);
    workers_run_alone(safe->loop->events, safe->loop->sched, derivation_run, work);
    turnstile_leave(&safe->deriving);
    return work->status;
}

int key_safe_seal(struct key_safe *safe, const struct pool_key *key, const struct key_file *file,
                  struct key_envelope *envelope, struct error *err)
{
    struct derivation work = {true, {.cost = KEY_COST_USUAL}, *key, key_file_key(file), err, 0};
    random_bytes(work.envelope.salt, KEY_SALT_BYTES);
    int status = derive(safe, &work);
    *envelope = work.envelope;
    explicit_bzero(&work, sizeof work);
    return status;
}

int key_safe_open(struct key_safe *safe, const uint8_t pool_id[UUID_BYTES],
                  const struct key_envelope *envelope, const struct key_file *file, struct error *err)
{
    struct derivation work = {.envelope = *envelope, .user_key = key_file_key(file), .err = err};
    int status = derive(safe, &work);
    if (!status)
        key_safe_put(safe, pool_id, &work.key);
    explicit_bzero(&work, sizeof work);
    return status;
}

struct key_reading {
    char path[PATH_MAX];
    struct key_file file;
    struct error err;
    int status;
};

static void reading_run(void *argument)
{
    struct key_reading *reading = argument;
    reading->status = key_file_lasts(reading->path)
                          ? key_file_read(reading->path, &reading->file, &reading->err)
                          : error_set(&reading->err, ENOENT, "reod finds no file %s", reading->path);
}

static void reading_free(void *reading)
{
    explicit_bzero(reading, sizeof(struct key_reading));
    free(reading);
}

/* The file may be on a network mount that hangs. */
static int read_file(struct key_safe *safe, const char *path, struct key_file *file, struct error *err)
{
    struct key_reading *reading = must_alloc(sizeof *reading);
    text_copy(reading->path, sizeof reading->path, path);
    if (!workers_call(safe->workers, safe->loop->sched, FILE_PATIENCE, reading_run, reading_free, reading))
        return error_set(err, ETIMEDOUT, "reading %s takes too long", path);
    int status = reading->status;
    *file = reading->file;
    if (status && err)
        *err = reading->err;
    reading_free(reading);
    return status;
}

bool key_safe_file_holds(struct key_safe *safe, const char *path, const struct key_file *file)
{
    struct key_file found = {0};
    bool read = read_file(safe, path, &found, NULL) == 0;
    struct user_key there = key_file_key(&found), given = key_file_key(file);
    bool same = read && there.length == given.length && memcmp(there.bytes, given.bytes, given.length) == 0;
    explicit_bzero(&found, sizeof found);
    return same;
}

/* The path of that candidate, or an empty one. A credential goes by the pool's name, or by its id. */
static const char *candidate(const struct pool_place *place, unsigned index, char path[PATH_MAX])
{
    const char *credentials = getenv("CREDENTIALS_DIRECTORY");
    char id[2 * UUID_BYTES + 1];
    path[0] = 0;
    if (index < PLACE_KEY_FILES)
        text_copy(path, PATH_MAX, place->key_files[index]);
    else if (credentials)
        snprintf(path, PATH_MAX, "%s/%s.key", credentials,
                 index == PLACE_KEY_FILES ? place->name : hex_format(place->id, UUID_BYTES, id));
    return path;
}

bool key_safe_has_candidate(struct key_safe *safe, const struct pool_place *place)
{
    char path[PATH_MAX];
    struct key_file file;
    bool found = false;
    for (unsigned i = 0; i < CANDIDATES && !found; i++)
        found = *candidate(place, i, path) && read_file(safe, path, &file, NULL) == 0;
    explicit_bzero(&file, sizeof file);
    return found;
}

static int open_unless_refused(struct key_safe *safe, const uint8_t pool_id[UUID_BYTES],
                               const struct key_envelope *envelope, const struct key_file *file,
                               struct error *err)
{
    uint64_t digest =
        XXH3_64bits_withSeed(file->bytes, file->length, XXH3_64bits(envelope, sizeof *envelope));
    for (size_t i = 0; i < min_u64(safe->refusal_count, REFUSALS_KEPT); i++)
        if (safe->refusals[i] == digest)
            return EKEYREJECTED;
    int status = key_safe_open(safe, pool_id, envelope, file, err);
    if (status == EKEYREJECTED)
        safe->refusals[safe->refusal_count++ % REFUSALS_KEPT] = digest;
    return status;
}

static int try_path(struct key_safe *safe, const char *path, const uint8_t pool_id[UUID_BYTES],
                    const struct key_envelope *envelope, struct error *err)
{
    struct key_file file;
    int status = read_file(safe, path, &file, err);
    status = status ? status : open_unless_refused(safe, pool_id, envelope, &file, err);
    explicit_bzero(&file, sizeof file);
    if (status == EKEYREJECTED)
        error_format(err, status, "%s does not hold its key", path);
    return status;
}

int key_safe_seek(struct key_safe *safe, const struct pool_place *place, const struct key_envelope *envelope,
                  int *found, struct error *err)
{
    struct error first = {.message = "reod has not been given its key"}, cause;
    char path[PATH_MAX];
    for (unsigned i = 0; i < CANDIDATES; i++) {
        if (!*candidate(place, i, path))
            continue;
        int status = try_path(safe, path, place->id, envelope, &cause);
        *found = i < PLACE_KEY_FILES ? (int)i : -1;
        if (!status)
            return 0;
        bool no_such_credential = i >= PLACE_KEY_FILES && status == ENOENT;
        if (!first.code && !no_such_credential)
            first = cause;
    }
    error_format(err, ENOKEY, "it is encrypted, and %s", first.message);
    error_next(err, "reoctl pool unlock %s --encryption-key-file FILE", place->name);
    return ENOKEY;
}
