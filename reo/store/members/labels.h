/*
 * The labels on a pool's members, and the histories that they tell of.
 *
 * A label goes to the slot that does not hold the member's newest, so a torn write costs no older one. Once
 * labels_settle has returned 0, every live member durably has all that was changed before the call, and the
 * host has recorded any change of membership.
 */
#pragma once

#include "reo/store/members/members.h"

struct found_label {
    struct label label;
    unsigned index, slot;
};

/* Waits. The newer of the member's labels. Free it with found_label_free. */
int label_read(struct sched *sched, struct member *member, struct found_label **found, struct error *err);
void found_label_free(struct found_label *found);
/* Waits. Erases the labels of a member that is not in service, without a sync. */
int label_blank(struct sched *sched, struct member *member);

/* Whether `found` is of a member of that pool, from that history: 0, EINVAL, ENOENT, or EXDEV. */
int label_belongs_to(const struct label *label, const struct found_label *found, struct error *err);
/* The same for the open pool. */
int label_belongs(const struct members *members, const struct found_label *found, struct error *err);
/* Puts a member whose label belongs into service. Takes the member. */
void disk_admit(struct members *members, struct member *member, const struct found_label *found);

uint64_t labels_generation(const struct members *members);
/* Of enum label_flag. Changing them outdates nothing. */
uint32_t labels_flags(const struct members *members);
void labels_set_flags(struct members *members, uint32_t flags);

/* Nothing is logged or acknowledged until the labels have been written again. */
void labels_outdate(struct members *members);
/* The same, until both slots of every live member have. */
void labels_outdate_both_slots(struct members *members);
bool labels_are_outdated(const struct members *members);
/* Waits until every live member has a new label. */
int labels_write(struct members *members);
/* The same, if they are outdated. Whoever acknowledges anything calls this first. */
int labels_settle(struct members *members);
/* Gives EAGAIN where that would wait for a member to come back. */
int labels_try_settle(struct members *members);
/* Waits. Erases the labels of all live members, and stops the store before any is written again. */
void labels_erase_and_stop(struct members *members);

/* Opening a pool, in this order. */
void members_adopt(struct members *members, const struct members_section *section);
/* disk_admit, for a label that may not be durable until members_trust_found_labels. */
void disk_admit_at_opening(struct members *members, struct member *member, const struct found_label *found);
/* From now on this pool and the absent members never merge. */
void members_begin_history(struct members *members);
/* The next label is newer than any that the host knows of, and than one that was on its way. */
void members_pass_generation(struct members *members, uint64_t known_generation);
/* Waits. */
void members_trust_found_labels(struct members *members);
