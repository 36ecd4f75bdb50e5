/*
 * Cleaning: emptying the sparsest bands, so that large writes find whole ones; and a class's emptiest
 * segment, when another class needs the slabs. It keeps no record of its own, since the free space says what
 * is left to do.
 */
#include "reo/jobs/scheduler.h"

/* How sparse a band must be. At a quarter, cleaning costs a large write what going through the log would. */
#define GAP_PERCENT_FOR_ROOM 25
#define GAP_PERCENT_FOR_GAPS 70
#define COUNTED_GROUPS_PER_STEP 64
#define STEP_BANDS_MIN 8
#define STEP_PAGES_MAX 2048
#define NEXT_STEP_WITHIN SECOND

static enum cleaning_need need(struct pool_class *class, bool has_begun)
{
    const struct pool *pool = class->pool;
    /* A migration packs what it moves, and an upgrade must see each row first. */
    bool others_move = pool->jobs->active[JOB_MIGRATE].status.id || pool->store.format->features.converting;
    return others_move || !class_available(class) ? CLEANING_NONE : cleaning_need(class, has_begun);
}

/* The classes take turns. NULL if none needs it. */
static struct pool_class *next_class(struct pool *pool, bool has_begun)
{
    for (unsigned i = 1; i <= CLASSES_MAX; i++) {
        struct pool_class *class = &pool->classes[(pool->jobs->cleaned_class + i) % CLASSES_MAX];
        if (class->layout && need(class, has_begun) != CLEANING_NONE)
            return class;
    }
    return NULL;
}

static bool clean_due(struct pool *pool)
{
    if (!format_remaps(pool->store.format) || !pool_usable(pool))
        return false;
    class_room(default_class(pool));
    return pool->space.uncounted || next_class(pool, false);
}

static uint64_t clean_remaining(struct pool *pool, const struct job *job)
{
    (void)job;
    uint64_t pages = 0;
    CLASSES_EACH (class, pool) {
        struct room room = class_room(class);
        const uint64_t by_need[] = {[CLEANING_FOR_GAPS] = room.gaps - room.used,
                                    [CLEANING_FOR_ROOM] = room.reserve - room.empty,
                                    [CLEANING_FOR_OTHERS] = class->segment_pages - room.used};
        pages += by_need[need(class, true)];
    }
    return pages * PAGE_BYTES;
}

static int count_bands(struct pool *pool, struct step *step)
{
    int status = 0;
    for (; step->moved < COUNTED_GROUPS_PER_STEP * PAGE_BYTES && !status; step->moved += PAGE_BYTES)
        status = bands_count_next(pool);
    return status == ENOENT ? 0 : status;
}

/* What the bands' data fills, in whole bands. */
static uint64_t pages_refilled(const struct pool_class *class, uint64_t pages)
{
    return divide_up(pages, band_pages(class->layout)) * band_pages(class->layout);
}

/* How many of the best bands to empty in one step; 0 if that would gain nothing. */
static size_t choose_bands(const struct pool_class *class, const struct band_survey *survey, uint64_t budget)
{
    uint64_t pages = 0, used = 0;
    size_t count = 0;
    while (count < survey->count) {
        const struct sparse_band *band = &survey->best[survey->count - ++count];
        pages += (uint64_t)band->chunks * CHUNK_PAGES;
        used += (uint64_t)band->chunks * CHUNK_PAGES - band->free_pages;
        bool enough = used >= STEP_PAGES_MAX || (count >= STEP_BANDS_MIN && used * PAGE_BYTES >= budget);
        if (enough && pages > pages_refilled(class, used))
            break;
    }
    return pages > pages_refilled(class, used) ? count : 0;
}

static int clean_best_bands(struct pool_class *class, enum cleaning_need what, struct step *step)
{
    struct pool *pool = class->pool;
    struct band_survey *survey = &class->cleaning.survey;
    int status =
        bands_survey(class, survey, what == CLEANING_FOR_ROOM ? GAP_PERCENT_FOR_ROOM : GAP_PERCENT_FOR_GAPS);
    size_t count = status ? 0 : choose_bands(class, survey, step->budget);
    struct cleaned cleaned = {0};
    if (count) {
        status = bands_clean(pool, survey->best + survey->count - count, count, &cleaned);
        survey->count = 0;
    }
    step->moved = cleaned.moved_pages * PAGE_BYTES;
    pool->cleaned_bytes += step->moved;
    if (cleaned.emptied_pages > pages_refilled(class, cleaned.filled_pages)) {
        survey->segments_passed = 0;
        class->cleaning.futile_gaps = 0;
    } else if (status == ENOSPC || survey_has_gone_round(pool, survey)) {
        store_reached(&pool->store, "cleaning futile");
        class->cleaning.futile_gaps = class_room(class).gaps;
        survey->segments_passed = survey->count = 0;
    }
    return status == ENOSPC ? 0 : status;
}

static struct segment *emptiest_segment(const struct pool_class *class)
{
    const struct segments *segments = &class->pool->exec.segments;
    struct segment *emptiest = NULL;
    for (size_t i = 0; i < segments->all.count; i++) {
        struct segment *segment = segments->all.at[i];
        if (segment->class_id == class->id &&
            (!emptiest || segment_used_bytes(segment) < segment_used_bytes(emptiest)))
            emptiest = segment;
    }
    return emptiest;
}

static int give_up_segment(struct pool_class *class, struct step *step)
{
    struct pool *pool = class->pool;
    struct segment *segment = emptiest_segment(class);
    uint64_t id = segment->node.key, address = address_make(id, 0, 0), before = segment_used_bytes(segment);
    uint64_t newest = pool->space.next_segment;
    size_t moved = 0;
    segment->closed = true;
    packer_leave(pool, segment);
    int status =
        before ? relocate_step(pool, CLAIM_WITHIN, &address, STEP_PAGES_MAX / CHUNK_PAGES, &moved) : 0;
    step->moved = moved * CHUNK_BYTES;
    pool->cleaned_bytes += step->moved;
    bool gained = segment_used_bytes(segment) < before;
    status = status == ENOSPC || status == ENOENT || status == EIO ? 0 : status;
    if (!status && !segment->used_chunks)
        status = segment_delete(pool, id);
    if ((segment = segment_find(&pool->exec.segments, id)))
        segment->closed = false;
    else
        store_reached(&pool->store, "segment given up for another class");
    bool grew =
        pool->space.next_segment != newest && address_class(pool, address_make(newest, 0, 0)) == class;
    if (!status && ((segment && !gained) || grew))
        class->cleaning.futile_use = max_u64(class_used_bytes(class) / PAGE_BYTES, 1);
    return status;
}

static int clean_step(struct pool *pool, struct job *job, struct step *step)
{
    (void)job;
    if (!pool_usable(pool))
        return JOB_COMPLETE;
    struct pool_class *class = next_class(pool, true);
    if (pool->space.uncounted)
        return count_bands(pool, step);
    if (!class)
        return JOB_COMPLETE;
    pool->jobs->cleaned_class = class->id;
    enum cleaning_need what = need(class, true);
    class->cleaning.runs_until = NEVER;
    int status =
        what == CLEANING_FOR_OTHERS ? give_up_segment(class, step) : clean_best_bands(class, what, step);
    bool goes_on = !status && need(class, true) != CLEANING_NONE;
    class->cleaning.runs_until = goes_on ? store_now(&pool->store) + NEXT_STEP_WITHIN : 0;
    waitq_wake(&class->cleaning.progress);
    step->awaited = store_now(&pool->store) < class->cleaning.wanted_until;
    return !status && !next_class(pool, true) ? JOB_COMPLETE : status;
}

static void clean_ended(struct pool *pool)
{
    CLASSES_EACH (class, pool) {
        class->cleaning.survey.segments_passed = class->cleaning.survey.count = 0;
        class->cleaning.runs_until = 0;
        waitq_wake(&class->cleaning.progress);
    }
}

const struct job_type clean_job = {"clean", clean_due, clean_remaining, clean_step, clean_ended, true};
