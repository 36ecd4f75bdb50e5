/* What a volume, an initiator or a member has been asked to do. Rates follow from two readings. */
#pragma once

#include <stdint.h>

struct load_counters {
    uint64_t reads, writes, read_bytes, written_bytes;
    uint64_t read_time, write_time; /* summed over those */
    uint64_t queued;                /* requests of any kind that are in progress */
    uint64_t queue_time;            /* the time that all such have spent, up to `queue_changed` */
    uint64_t queue_changed;
};

/* The counters with queue_time brought up to now. */
static inline struct load_counters load_reading(struct load_counters counters, uint64_t now)
{
    counters.queue_time += counters.queued * (now - counters.queue_changed);
    counters.queue_changed = now;
    return counters;
}

static inline void load_begins(struct load_counters *counters, uint64_t now)
{
    *counters = load_reading(*counters, now);
    counters->queued++;
}

static inline void load_ends(struct load_counters *counters, uint64_t now)
{
    *counters = load_reading(*counters, now);
    counters->queued--;
}

static inline void load_count_read(struct load_counters *counters, uint64_t bytes, uint64_t time)
{
    counters->reads++;
    counters->read_bytes += bytes;
    counters->read_time += time;
}

static inline void load_count_write(struct load_counters *counters, uint64_t bytes, uint64_t time)
{
    counters->writes++;
    counters->written_bytes += bytes;
    counters->write_time += time;
}
