/*
 * Cleaning: emptying the sparsest bands, so that large writes find whole ones. It keeps no record of its own,
 * since the free space says what is left to do.
 */
#include "reo/jobs/scheduler.h"

/* How sparse a band must be. At a quarter, cleaning costs a large write what going through the log would. */
#define GAP_PERCENT_FOR_ROOM 25
#define GAP_PERCENT_FOR_GAPS 70
#define COUNTED_GROUPS_PER_STEP 64
#define STEP_BANDS_MIN 8
#define STEP_PAGES_MAX 2048
#define NEXT_STEP_WITHIN SECOND

static enum cleaning_need need(struct pool *pool, bool has_begun)
{
    /* A migration packs what it moves, and an upgrade must see each row first. */
    bool others_move = pool->jobs->active[JOB_MIGRATE].status.id || pool->store.format->features.converting;
    return others_move ? CLEANING_NONE : cleaning_need(pool, has_begun);
}

static bool clean_due(struct pool *pool)
{
    if (!format_remaps(pool->store.format) || !pool_available(pool))
        return false;
    pool_room(pool);
    return pool->space.uncounted || need(pool, false) != CLEANING_NONE;
}

static uint64_t clean_remaining(struct pool *pool, const struct job *job)
{
    (void)job;
    struct room room = pool_room(pool);
    enum cleaning_need what = need(pool, true);
    uint64_t pages = what == CLEANING_FOR_ROOM ? room.reserve - room.empty : room.gaps - room.used;
    return what == CLEANING_NONE ? 0 : pages * PAGE_BYTES;
}

static int count_bands(struct pool *pool, struct step *step)
{
    int status = 0;
    for (; step->moved < COUNTED_GROUPS_PER_STEP * PAGE_BYTES && !status; step->moved += PAGE_BYTES)
        status = bands_count_next(pool);
    return status == ENOENT ? 0 : status;
}

/* What the bands' data fills, in whole bands. */
static uint64_t pages_refilled(const struct pool *pool, uint64_t pages)
{
    return divide_up(pages, band_pages(pool->new_layout)) * band_pages(pool->new_layout);
}

/* How many of the best bands to empty in one step; 0 if that would gain nothing. */
static size_t choose_bands(const struct pool *pool, const struct band_survey *survey, uint64_t budget)
{
    uint64_t pages = 0, used = 0;
    size_t count = 0;
    while (count < survey->count) {
        const struct sparse_band *band = &survey->best[survey->count - ++count];
        pages += (uint64_t)band->chunks * CHUNK_PAGES;
        used += (uint64_t)band->chunks * CHUNK_PAGES - band->free_pages;
        bool enough = used >= STEP_PAGES_MAX || (count >= STEP_BANDS_MIN && used * PAGE_BYTES >= budget);
        if (enough && pages > pages_refilled(pool, used))
            break;
    }
    return pages > pages_refilled(pool, used) ? count : 0;
}

static int clean_best_bands(struct pool *pool, enum cleaning_need what, struct step *step)
{
    struct band_survey *survey = &pool->jobs->survey;
    int status =
        bands_survey(pool, survey, what == CLEANING_FOR_ROOM ? GAP_PERCENT_FOR_ROOM : GAP_PERCENT_FOR_GAPS);
    size_t count = status ? 0 : choose_bands(pool, survey, step->budget);
    struct cleaned cleaned = {0};
    if (count) {
        status = bands_clean(pool, survey->best + survey->count - count, count, &cleaned);
        survey->count = 0;
    }
    step->moved = cleaned.moved_pages * PAGE_BYTES;
    pool->cleaned_bytes += step->moved;
    if (cleaned.emptied_pages > pages_refilled(pool, cleaned.filled_pages)) {
        survey->segments_passed = 0;
        pool->cleaning.futile_gaps = 0;
    } else if (status == ENOSPC || survey_has_gone_round(pool, survey)) {
        store_reached(&pool->store, "cleaning futile");
        pool->cleaning.futile_gaps = pool_room(pool).gaps;
        return JOB_COMPLETE;
    }
    return status == ENOSPC ? 0 : status;
}

static int clean_step(struct pool *pool, struct job *job, struct step *step)
{
    (void)job;
    if (!pool_available(pool))
        return JOB_COMPLETE;
    enum cleaning_need what = need(pool, true);
    if (pool->space.uncounted)
        return count_bands(pool, step);
    if (what == CLEANING_NONE)
        return JOB_COMPLETE;
    pool->cleaning.runs_until = NEVER;
    int status = clean_best_bands(pool, what, step);
    pool->cleaning.runs_until = status ? 0 : store_now(&pool->store) + NEXT_STEP_WITHIN;
    waitq_wake(&pool->cleaning.progress);
    step->awaited = store_now(&pool->store) < pool->cleaning.wanted_until;
    return status;
}

static void clean_ended(struct pool *pool)
{
    pool->jobs->survey.segments_passed = pool->jobs->survey.count = 0;
    pool->cleaning.runs_until = 0;
    waitq_wake(&pool->cleaning.progress);
}

const struct job_type clean_job = {"clean", clean_due, clean_remaining, clean_step, clean_ended, true};
