/* One page of the metadata tree: sorted keys with values. Above the leaves, each value points to a child. */
#pragma once

#include "reo/base/checksum.h"
#include "reo/store/format/key.h"

#define NODE_HEADER_BYTES 32
#define NODE_ROOM (PAGE_BYTES - NODE_HEADER_BYTES)
#define NODE_ENTRY_BYTES(length) (2 + KEY_BYTES + (length))
#define NODE_POINTER_BYTES(keyed) (16 + checksum_bytes(keyed))
#define NODE_POINTER_BYTES_MAX 24
#define TREE_LEVELS_MAX 12

struct node_pointer {
    uint64_t page;  /* extent << 32 | page in it; 0 for an empty tree */
    uint64_t birth; /* the checkpoint that wrote it; no child is younger than its parent */
    struct checksum checksum;
};

struct node_entry {
    struct key key;
    const uint8_t *value;
    size_t length;
};

/* Whether the page is a well-formed node of this level. The functions that read a node rely on it. */
bool node_valid(const uint8_t *node, unsigned level);
unsigned node_level(const uint8_t *node);
size_t node_count(const uint8_t *node);
struct node_entry node_entry(const uint8_t *node, size_t index);
/* The first entry at or after `key`; the count if there is none. */
size_t node_find(const uint8_t *node, struct key key);
struct node_pointer node_child(const uint8_t *node, size_t index);

/* The entries must fit. */
void node_build(uint8_t *node, const uint8_t *pool_id, unsigned level, const struct node_entry *entries,
                size_t count);

void put_node_pointer(struct encoder *out, struct node_pointer pointer);
struct node_pointer get_node_pointer(struct decoder *in, bool keyed);
/* Of an entry above the leaves, whose length tells the kind of its checksum. */
struct node_pointer entry_pointer(struct node_entry entry);
