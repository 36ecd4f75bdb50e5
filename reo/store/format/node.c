/* After the header comes a table with the end of each entry, then the entries in order. */
#include "reo/store/format/node.h"

#include "reo/host.h"

#define NODE_MAGIC 0x544f4552u /* "REOT" */
#define NODE_VERSION 1

static size_t load_u16(const uint8_t *bytes)
{
    return bytes[0] | (size_t)bytes[1] << 8;
}

unsigned node_level(const uint8_t *node)
{
    return node[5];
}

size_t node_count(const uint8_t *node)
{
    return load_u16(node + 6);
}

static size_t entry_end(const uint8_t *node, size_t index)
{
    return load_u16(node + NODE_HEADER_BYTES + 2 * index);
}

static size_t entry_start(const uint8_t *node, size_t index)
{
    return index ? entry_end(node, index - 1) : NODE_HEADER_BYTES + 2 * node_count(node);
}

struct node_entry node_entry(const uint8_t *node, size_t index)
{
    size_t start = entry_start(node, index);
    return (struct node_entry){key_load(node + start), node + start + KEY_BYTES,
                               entry_end(node, index) - start - KEY_BYTES};
}

bool node_valid(const uint8_t *node, unsigned level)
{
    struct decoder in = {.bytes = node, .size = PAGE_BYTES};
    if (get_uint(&in, 4) != NODE_MAGIC || get_uint(&in, 1) != NODE_VERSION || get_uint(&in, 1) != level)
        return false;
    size_t count = node_count(node);
    if (count == 0 || count > NODE_ROOM / NODE_ENTRY_BYTES(0))
        return false;
    for (size_t i = 0; i < count; i++) {
        size_t start = entry_start(node, i), end = entry_end(node, i);
        if (end > PAGE_BYTES || end < start + KEY_BYTES || end - start - KEY_BYTES > VALUE_BYTES_MAX)
            return false;
        size_t length = end - start - KEY_BYTES;
        if (level && length != NODE_POINTER_BYTES(false) && length != NODE_POINTER_BYTES(true))
            return false;
        if (i && key_compare(node_entry(node, i - 1).key, key_load(node + start)) >= 0)
            return false;
    }
    return true;
}

size_t node_find(const uint8_t *node, struct key key)
{
    size_t low = 0, high = node_count(node);
    while (low < high) {
        size_t middle = (low + high) / 2;
        /* Most of a search is waiting for memory, so both possible next keys are fetched now. */
        __builtin_prefetch(node + entry_start(node, (low + middle) / 2));
        __builtin_prefetch(node + entry_start(node, (middle + high) / 2));
        if (key_compare(key_load(node + entry_start(node, middle)), key) < 0)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

void put_node_pointer(struct encoder *out, struct node_pointer pointer)
{
    put_uint(out, pointer.page, 8);
    put_uint(out, pointer.birth, 8);
    put_uint(out, pointer.checksum.value, checksum_bytes(pointer.checksum.keyed));
}

struct node_pointer get_node_pointer(struct decoder *in, bool keyed)
{
    struct node_pointer pointer;
    pointer.page = get_uint(in, 8);
    pointer.birth = get_uint(in, 8);
    pointer.checksum = (struct checksum){get_uint(in, checksum_bytes(keyed)), keyed};
    return pointer;
}

struct node_pointer entry_pointer(struct node_entry entry)
{
    struct decoder in = {.bytes = entry.value, .size = entry.length};
    return get_node_pointer(&in, entry.length == NODE_POINTER_BYTES(true));
}

struct node_pointer node_child(const uint8_t *node, size_t index)
{
    return entry_pointer(node_entry(node, index));
}

void node_build(uint8_t *node, const uint8_t *pool_id, unsigned level, const struct node_entry *entries,
                size_t count)
{
    struct encoder out = {.bytes = node, .size = PAGE_BYTES};
    put_uint(&out, NODE_MAGIC, 4);
    put_uint(&out, NODE_VERSION, 1);
    put_uint(&out, level, 1);
    put_uint(&out, count, 2);
    put_bytes(&out, pool_id, UUID_BYTES);
    put_uint(&out, 0, 8);
    size_t end = NODE_HEADER_BYTES + 2 * count;
    for (size_t i = 0; i < count; i++) {
        end += KEY_BYTES + entries[i].length;
        put_uint(&out, end, 2);
    }
    for (size_t i = 0; i < count; i++) {
        put_key(&out, entries[i].key);
        put_bytes(&out, entries[i].value, entries[i].length);
    }
    REQUIRE(!out.failed);
    memset(node + out.used, 0, PAGE_BYTES - out.used);
}
