/*
 * A transaction is a run of store_put, store_delete, log_page and log_discard with no wait in between, ended
 * by store_commit. It is visible at once, and lands in one batch of the log.
 */
#pragma once

#include "reo/store/common.h"
#include "reo/store/format/key.h"

void store_put(struct store *store, struct key key, const struct encoder *value);
void store_put_number(struct store *store, struct key key, uint64_t number);
void store_delete(struct store *store, struct key key);
void log_page(struct store *store, uint64_t address, struct page *page);
void log_discard(struct store *store, uint64_t address, size_t pages);
uint64_t store_commit(struct store *store);
void store_commit_quietly(struct store *store);
/* Waits, with no deadline, until every transaction so far is durable. */
int store_sync(struct store *store);
/* Whether a transaction may add to the log. Destaging and checkpoints do not ask: the rest is kept for them.
 */
bool store_has_room(struct store *store);
int store_wait_for_room(struct store *store, uint64_t deadline);
