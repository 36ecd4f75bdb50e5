#include "reo/base/hash.h"

static void link_node(struct hash *table, struct hash_node *node)
{
    struct hash_node **bucket = &table->buckets[mix_u64(node->key) & (table->size - 1)];
    node->next = *bucket;
    *bucket = node;
}

static void grow(struct hash *table)
{
    struct hash old = *table;
    table->size = old.size ? old.size * 2 : 64;
    table->buckets = must_alloc(table->size * sizeof *table->buckets);
    for (size_t i = 0; i < old.size; i++) {
        for (struct hash_node *node = old.buckets[i], *next; node; node = next) {
            next = node->next;
            link_node(table, node);
        }
    }
    free(old.buckets);
}

void hash_insert(struct hash *table, struct hash_node *node, uint64_t key)
{
    if (table->count++ >= table->size / 2)
        grow(table);
    node->key = key;
    link_node(table, node);
}

void hash_remove(struct hash *table, struct hash_node *node)
{
    struct hash_node **link = &table->buckets[mix_u64(node->key) & (table->size - 1)];
    while (*link != node)
        link = &(*link)->next;
    *link = node->next;
    table->count--;
}

void hash_free(struct hash *table)
{
    free(table->buckets);
    *table = (struct hash){0};
}
