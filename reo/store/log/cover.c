/*
 * What the labels say of the log: where it starts, and who has it.
 *
 * A holder was in service at some time since the start, and may have batches that nobody else has. A whole
 * holder was in service all that time, so it has every batch that it was given. The section never claims more
 * copies, or more whole holders, than there are: recovery goes by it to tell whether a batch may be missing.
 */
#include "reo/store/log/state.h"

const struct log_section *log_section(const struct log *log)
{
    return &log->section;
}

void log_design(struct log *log)
{
    log->section.copies_wanted = log->section.copies = log->section.domains = format_log_copies(log->format);
}

void log_adopt(struct log *log, const struct log_section *section)
{
    log->section = *section;
    log->found_holders = section->holders;
    BITS_EACH (i, disks_with(log->members, MEMBER_LISTED))
        log->areas[i].head = log->areas[i].tail = section->tails[i];
}

void log_begin_opening(struct log *log)
{
    log->section.opening = labels_generation(log->members) + 1;
    log->section.opening_start = log->next;
    labels_outdate(log->members);
}

static void begin_area(struct log *log, unsigned disk)
{
    struct log_area *area = &log->areas[disk];
    area->head = area->tail = divide_up(area->head, log->format->log_bytes) * log->format->log_bytes;
    log->section.tails[disk] = 0;
    /* One that takes the place of a holder lacks that one's batches. */
    if (log->section.holders & BIT(disk))
        log->newcomers &= ~BIT(disk);
    else
        log->newcomers |= BIT(disk);
    log->section.holders &= ~BIT(disk);
    log->section.whole &= ~BIT(disk);
}

void log_disk_changed(struct log *log, unsigned disk, enum disk_change change)
{
    struct log_section *section = &log->section;
    switch (change) {
    case DISK_ENLISTED:
    case DISK_REENLISTED:
        begin_area(log, disk);
        break;
    case DISK_ATTACHED:
        section->holders |= log_disks(log->members) & BIT(disk);
        log_measure(log);
        break;
    case DISK_DROPPED:
        section->whole &= ~BIT(disk);
        log->newcomers &= ~BIT(disk);
        log_measure(log);
        break;
    case DISK_SUSPECTED:
        section->whole &= ~BIT(disk);
        break;
    case DISK_PROMOTED:
        section->holders |= BIT(disk);
        log->newcomers |= BIT(disk);
        break;
    case DISK_RETIRED:
        log->newcomers |= section->whole & BIT(disk); /* it misses none that it was given */
        log->current = 0;
        break;
    case DISK_DELISTED:
        section->holders &= ~BIT(disk);
        section->whole &= ~BIT(disk);
        log_measure(log);
        break;
    case DISK_MOVED_DOMAIN: /* the spread was counted in the old domains */
        section->domains = log->least_domains = 1;
        log->current = 0;
        break;
    case DISK_CHANGED_SPEED:
        log->current = 0;
        break;
    }
}

void log_copies_changed(struct log *log)
{
    log->section.copies_wanted = (uint8_t)min_u64(log->section.copies_wanted, format_log_copies(log->format));
    log->least_wanted = (uint8_t)min_u64(log->least_wanted, format_log_copies(log->format));
    log->current = 0;
}

static struct log_cover present_cover(const struct log *log)
{
    uint64_t trusted = trusted_disks(log->members);
    return (struct log_cover){.copies = log->section.copies_wanted,
                              .holders = log->section.holders,
                              .whole = trusted & log->section.whole,
                              .newcomers = trusted & log->newcomers};
}

/* Only members that are still `sound` count. */
static int cover_margin(const struct log *log, struct log_cover cover, uint64_t sound)
{
    uint64_t reliable = (cover.whole | cover.newcomers) & sound;
    uint64_t doubtful = cover.holders & disks_with(log->members, MEMBER_LISTED) & ~reliable;
    unsigned sure_copies = cover.copies - (unsigned)min_u64(cover.copies, bit_count(doubtful));
    unsigned copies = (unsigned)min_u64(sure_copies, bit_count(cover.whole & sound));
    return copies ? (int)copies - 1 : 0;
}

int log_margin(const struct log *log)
{
    struct log_cover cover = present_cover(log);
    uint64_t sound = cover.whole | cover.newcomers;
    int margin = cover_margin(log, cover, sound);
    /* After a crash, the label before the one that is on its way may be the one that counts. */
    int before = log->publishing ? cover_margin(log, log->published, sound) : margin;
    return before < margin ? before : margin;
}

uint64_t log_sure_whole(const struct log *log)
{
    return log->section.whole & (log->publishing ? log->published.whole : UINT64_MAX);
}

uint64_t log_bystanders(const struct log *log)
{
    return ~log->found_holders;
}

bool log_complete(const struct log *log, uint64_t present)
{
    const struct log_section *section = &log->section;
    uint64_t absent = section->holders & ~present;
    bool too_few_absent =
        bit_count(absent) < section->copies || domain_count(log->members, absent) < section->domains;
    if (labels_flags(log->members) & LABEL_CLEAN || too_few_absent)
        return true;
    /* A batch with fewer copies than wanted went to every member that was live, so a whole member has it. */
    return bit_count(absent) < section->copies_wanted && (present & section->whole);
}

void log_choose_cut(struct log *log, struct log_cut *cut)
{
    unsigned copies = format_log_copies(log->format);
    cut->floor = log->durable;
    cut->start = log_seal(log);
    cut->since = members_changes(log->members);
    cut->loggers = log_disks(log->members);
    for (unsigned i = 0; i < POOL_MEMBERS_MAX; i++)
        cut->heads[i] = log->areas[i].head;
    log->least_wanted = (uint8_t)copies;
    log->least_copies = (uint8_t)min_u64(copies, max_u64(bit_count(cut->loggers), 1));
    log->least_domains = (uint8_t)min_u64(copies, domain_count(log->members, cut->loggers));
    log->current = 0;
}

void log_note_tree_reach(struct log *log, uint64_t tree_end)
{
    log->section.tree_reach = tree_end;
}

static void describe_cut(struct log *log, const struct log_cut *cut, uint64_t tree_end)
{
    struct log_section *section = &log->section;
    uint64_t loggers = log_disks(log->members);
    section->floor = cut->floor;
    section->start = cut->start;
    section->tree_end = tree_end;
    section->copies_wanted = (uint8_t)min_u64(log->least_wanted, format_log_copies(log->format));
    section->copies = log->least_copies;
    section->domains = log->least_domains;
    section->whole = cut->loggers & disks_intact(log->members, cut->since) & loggers;
    section->holders = loggers;
    BITS_EACH (i, disks_with(log->members, MEMBER_LISTED)) {
        if (log->areas[i].head > cut->heads[i])
            section->holders |= BIT(i);
        section->tails[i] = max_u64(cut->heads[i], log->areas[i].tail) % log->format->log_bytes;
    }
    log->newcomers &= ~section->whole;
}

int log_publish_cut(struct log *log, const struct log_cut *cut, uint64_t tree_end)
{
    REQUIRE(cut->start <= tree_end && tree_end <= log->durable);
    log->published = present_cover(log);
    log->publishing = true;
    describe_cut(log, cut, tree_end);
    int status = labels_write(log->members);
    log->publishing = false;
    for (unsigned i = 0; i < POOL_MEMBERS_MAX && !status; i++)
        log->areas[i].tail = max_u64(cut->heads[i], log->areas[i].tail);
    log_measure(log);
    return status;
}

bool log_is_publishing(const struct log *log)
{
    return log->publishing;
}
