/*
 * Transactions: the only way to change the tree or to log a page.
 *
 * A transaction never waits, so no other fiber sees half of one, and it lands in one batch of the log: whole
 * or not at all. Waiting while one is open stops the program, as does calling a function that only may wait.
 * So look up, lock, and wait for room first. Its changes are visible at once, and cannot be taken back.
 *
 * A function that takes a `struct txn` is part of the caller's transaction.
 */
#pragma once

#include "reo/store/common.h"
#include "reo/store/format/batch.h"

struct txn *txn_begin(struct store *store);
/* Its changes go only to the delta, so they are lost unless a checkpoint follows. It may log no page. */
struct txn *txn_begin_unlogged(struct store *store);
/* Has it written soon, and returns its ticket for log_wait. */
uint64_t txn_commit(struct txn *txn);
/* For a caller that commits or syncs again soon: until then, small transactions gather in one batch. */
void txn_commit_quietly(struct txn *txn);

/* The ticket that it will have. */
uint64_t txn_ticket(const struct txn *txn);

void txn_put(struct txn *txn, struct key key, const struct encoder *value);
void txn_put_number(struct txn *txn, struct key key, uint64_t number);
void txn_delete(struct txn *txn, struct key key);
/* page->sum is set, and the bytes do not change while the log shares the page. */
void txn_log_page(struct txn *txn, uint64_t address, struct page *page);
/* It and all later ones count only if these strips last. They have just been written, and need not be synced.
 */
void txn_log_strips(struct txn *txn, const struct band_strips *strips);
/* Makes the pages void that were logged earlier at these addresses. */
void txn_discard_pages(struct txn *txn, uint64_t address, size_t pages);
/* Values of any length; see store.h. A length of 0 deletes it. */
void txn_put_blob(struct txn *txn, unsigned kind, uint64_t id, const void *bytes, size_t length);

/* Waits, with no deadline, until every transaction so far is settled; see log_settled. */
int store_sync(struct store *store);
/* Whether a transaction may add to the log. Destaging and checkpoints do not ask: the rest is kept for them.
 */
bool store_has_room(struct store *store);
int store_wait_for_room(struct store *store, uint64_t deadline);
