/* An intrusive hash table with 64-bit keys. A zeroed struct is an empty table. */
#pragma once

#include "reo/base/base.h"

struct hash_node {
    struct hash_node *next;
    uint64_t key;
};

struct hash {
    struct hash_node **buckets;
    size_t size, count;
};

static inline struct hash_node *hash_find(const struct hash *table, uint64_t key)
{
    struct hash_node *node = table->size ? table->buckets[mix_u64(key) & (table->size - 1)] : NULL;
    while (node && node->key != key)
        node = node->next;
    return node;
}

/* The entry of `type` whose first field is the node, or NULL. */
#define HASH_FIND(type, table, key) ((type *)hash_find((table), (key)))

void hash_insert(struct hash *table, struct hash_node *node, uint64_t key);
void hash_remove(struct hash *table, struct hash_node *node);
/* Frees the table, not the entries. */
void hash_free(struct hash *table);
