/*
 * What each job works on, in words.
 *
 * A subject is read off the same marks that give a job its work, before each step clears them. It only grows,
 * so that a finished job still names all that it did.
 */
#include "reo/jobs/scheduler.h"

#include "reo/base/units.h"

#include <stdarg.h>
#include <stdio.h>

#define SEPARATOR ", "
#define OVERFLOW ", and more"

static bool has_part(const char *subject, const char *part)
{
    for (const char *at = subject; (at = strstr(at, part)); at++) {
        char next = at[strlen(part)];
        if ((at == subject || at[-1] == ' ') && (!next || next == ','))
            return true;
    }
    return false;
}

__attribute__((format(printf, 2, 3))) static void add_part(struct job *job, const char *format, ...)
{
    char *subject = job->status.subject, part[JOB_SUBJECT_BYTES - sizeof OVERFLOW];
    size_t used = strlen(subject);
    if (used >= strlen(OVERFLOW) && strcmp(subject + used - strlen(OVERFLOW), OVERFLOW) == 0)
        return;
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(part, sizeof part, format, arguments);
    va_end(arguments);
    if (has_part(subject, part))
        return;
    const char *separator = used ? SEPARATOR : "";
    if (used + strlen(separator) + strlen(part) >= sizeof part)
        snprintf(subject + used, JOB_SUBJECT_BYTES - used, OVERFLOW);
    else
        snprintf(subject + used, JOB_SUBJECT_BYTES - used, "%s%s", separator, part);
}

void subject_add_members(struct pool *pool, struct job *job, const char *verb, uint64_t disks)
{
    BITS_EACH (i, disks)
        add_part(job, "%s %s", verb, disk_location(pool->store.members, (unsigned)i));
}

void subject_add_layouts(struct job *job, const struct pool_class *class, const struct layout *from)
{
    const struct layout *to = class->layout;
    char before[LAYOUT_TEXT_BYTES], after[LAYOUT_TEXT_BYTES], sizes[2][UNIT_TEXT_BYTES];
    if (from == to)
        return;
    code_layout_text(from->code, before);
    code_layout_text(to->code, after);
    if (from->strip_bytes != to->strip_bytes)
        add_part(job, "class %s from %s (%s strips) to %s (%s strips)", class->name, before,
                 size_format(from->strip_bytes, sizes[0]), after, size_format(to->strip_bytes, sizes[1]));
    else if (strcmp(before, after) != 0)
        add_part(job, "class %s from %s to %s", class->name, before, after);
    else
        add_part(job, "class %s to another arrangement of %s", class->name, after);
}

/* Those that have missed writes, or may hold wrong pages. */
static uint64_t disks_to_mend(const struct pool *pool)
{
    uint64_t disks = disks_redoing(pool->store.members) | disks_with(pool->store.members, MEMBER_IS_SUSPECT);
    for (size_t i = 0; i < pool->exec.segments.all.count; i++) {
        const struct segment *segment = pool->exec.segments.all.at[i];
        if (!segment->marked || migration_builds(pool, segment))
            continue;
        for (unsigned position = 0; position < layout_required(segment->layout); position++) {
            const struct column *column = &segment->columns[position];
            bool is_marked = (column->behind & ~segment->stuck) || column->suspect;
            if (is_marked && !column->unbuilt)
                disks |= disk_bit(column->home.disk);
        }
    }
    return disks & disks_live(pool->store.members);
}

static void describe_rebuild(struct pool *pool, struct job *job)
{
    const struct members *members = pool->store.members;
    uint64_t leaving = disks_with(members, MEMBER_IS_LEAVING), named = leaving;
    BITS_EACH (i, leaving) {
        const char *location = disk_location(members, (unsigned)i);
        int replacement = replacement_of(members, (unsigned)i);
        if (replacement >= 0) {
            add_part(job, "%s onto %s", location, disk_location(members, (unsigned)replacement));
            named |= BIT(replacement);
        } else {
            add_part(job, "%s into free room", location);
        }
    }
    subject_add_members(pool, job, "mending", disks_to_mend(pool) & ~named);
}

static void describe_migration(struct pool *pool, struct job *job)
{
    const struct segment *previous = NULL;
    for (size_t i = 0; i < pool->exec.segments.all.count; i++) {
        const struct segment *segment = pool->exec.segments.all.at[i];
        if (!previous || segment->base != previous->base || segment->class_id != previous->class_id)
            subject_add_layouts(job, segment_class(pool, segment), segment->base);
        previous = segment;
    }
    subject_add_members(pool, job, "removing", disks_with(pool->store.members, MEMBER_UNWANTED));
}

static void describe_move(struct pool *pool, struct job *job)
{
    for (size_t i = 0; i < pool->catalogue->volumes.count; i++) {
        struct volume *volume = pool->catalogue->volumes.at[i];
        if (volume->move_from && !volume->draft)
            add_part(job, "%s to class %s", volume->info.name, volume_class_name(volume));
    }
}

static const struct {
    const char *general;                                  /* for when nothing more is known */
    void (*describe)(struct pool *pool, struct job *job); /* NULL if it works on the whole pool */
} subjects[JOB_KINDS] = {
    [JOB_REBUILD] = {"data that lacked redundancy", describe_rebuild},
    [JOB_MIGRATE] = {"a change of layout or members", describe_migration},
    [JOB_PURGE] = {"the room of what was deleted", NULL},
    [JOB_SCRUB] = {"all data and parity", NULL},
    [JOB_PARTIAL_PARITY] = {"the partial parity", NULL},
    [JOB_UPGRADE] = {"the pool's format", NULL},
    [JOB_CLEAN] = {"scattered free room", NULL},
    [JOB_FOLD] = {"scattered pages", NULL},
    [JOB_MOVE] = {"volumes that changed their class", describe_move},
    [JOB_HEAT] = {"hot and cold data", NULL},
    [JOB_TRIM] = {"the free room on the members", NULL},
};

void subject_update(struct pool *pool, struct job *job)
{
    if (subjects[job->status.kind].describe)
        subjects[job->status.kind].describe(pool, job);
}

void subject_complete(struct job_status *status)
{
    if (!status->subject[0])
        text_copy(status->subject, sizeof status->subject, subjects[status->kind].general);
}
