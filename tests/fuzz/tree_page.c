/* The input is the start of a tree page. One that is valid must be safe to search, and must build again. */
#include "reo/host.h"
#include "reo/store/format/node.h"

#define LEVEL_AT 5

static void check_node(const uint8_t *node, unsigned level)
{
    static const uint8_t pool_id[UUID_BYTES];
    struct node_entry entries[NODE_ROOM / NODE_ENTRY_BYTES(0)];
    size_t count = node_count(node);
    REQUIRE(count > 0 && count <= COUNT_OF(entries));
    for (size_t i = 0; i < count; i++) {
        entries[i] = node_entry(node, i);
        REQUIRE(node_find(node, entries[i].key) == i);
        if (level)
            node_child(node, i);
    }
    uint8_t again[PAGE_BYTES];
    node_build(again, pool_id, level, entries, count);
    size_t end = entries[count - 1].value + entries[count - 1].length - node;
    REQUIRE(node_valid(again, level));
    REQUIRE(!memcmp(again + NODE_HEADER_BYTES, node + NODE_HEADER_BYTES, end - NODE_HEADER_BYTES));
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    uint8_t *node = must_alloc(PAGE_BYTES);
    memcpy(node, data, min_u64(size, PAGE_BYTES));
    if (node_valid(node, node[LEVEL_AT]))
        check_node(node, node[LEVEL_AT]);
    free(node);
    return 0;
}
