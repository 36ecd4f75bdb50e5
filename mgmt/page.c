/*
 * One page of a list. It keeps, in order, the limit + 1 lowest keys after the cursor. The extra one shows
 * that another page follows.
 */
#include "mgmt/call.h"

struct page_item {
    json_t *key, *value;
};

void page_begin(struct list_page *page, const struct api_call *call)
{
    size_t limit = (size_t)field_number(call->arguments, "limit");
    *page = (struct list_page){.cursor = field_text(call->arguments, "cursor"),
                               .limit = limit ? limit : PAGE_ITEMS_DEFAULT};
    page->items = must_alloc((page->limit + 2) * sizeof *page->items);
}

static const char *key_at(const struct list_page *page, size_t index)
{
    return json_string_value(page->items[index].key);
}

static void release(struct page_item *item)
{
    json_decref(item->key);
    json_decref(item->value);
}

bool page_wants(const struct list_page *page, const char *key)
{
    if (strcmp(key, page->cursor) <= 0)
        return false;
    bool full = page->count > page->limit;
    return !full || strcmp(key, key_at(page, page->limit)) < 0;
}

bool page_has(const struct list_page *page, const char *key)
{
    for (size_t i = 0; i < page->count; i++)
        if (strcmp(key_at(page, i), key) == 0)
            return true;
    return false;
}

void page_add(struct list_page *page, const char *key, json_t *item)
{
    if (!page_wants(page, key)) {
        json_decref(item);
        return;
    }
    size_t low = 0, high = page->count;
    while (low < high) {
        size_t middle = (low + high) / 2;
        if (strcmp(key_at(page, middle), key) < 0)
            low = middle + 1;
        else
            high = middle;
    }
    memmove(&page->items[low + 1], &page->items[low], (page->count - low) * sizeof *page->items);
    page->items[low] = (struct page_item){json_text(key), item};
    if (page->count > page->limit)
        release(&page->items[page->count]); /* pushed off the end */
    else
        page->count++;
}

void page_end(struct list_page *page, struct api_call *call)
{
    call->reply = json_object();
    json_t *items = set_array(call->reply, "items");
    json_t *keys = call->request->forwarded ? set_array(call->reply, "keys") : NULL;
    set_text(call->reply, "next", page->count > page->limit ? key_at(page, page->limit - 1) : NULL);
    for (size_t i = 0; i < page->count; i++) {
        if (i < page->limit)
            json_array_append(items, page->items[i].value);
        if (keys)
            json_array_append(keys, page->items[i].key);
        release(&page->items[i]);
    }
    free(page->items);
}

/* A peer's extra key comes without its item, which is never needed: `limit` lower keys come with it. */
static void merge_peer(struct list_page *page, const json_t *reply)
{
    const json_t *keys = json_object_get(reply, "keys"), *items = json_object_get(reply, "items");
    for (size_t i = 0; i < json_array_size(keys); i++)
        page_add(page, item_text(keys, i), json_incref(json_array_get(items, i)));
}

int page_fill(struct list_page *page, struct api_call *call,
              int (*each)(struct api_call *, struct hosted_pool *, void *))
{
    int status = call_each_pool(call, each, page);
    json_t *peers = call_ask_peers(call);
    for (size_t i = 0; i < json_array_size(peers); i++)
        merge_peer(page, json_object_get(json_array_get(peers, i), "body"));
    json_decref(peers);
    return status;
}

int page_of_pools(struct api_call *call, int (*each)(struct api_call *, struct hosted_pool *, void *))
{
    struct list_page page;
    page_begin(&page, call);
    int status = page_fill(&page, call, each);
    page_end(&page, call);
    return status;
}
