#include "mgmt/call.h"
#include "tests/unit/unit.h"

#include <stdio.h>

#define ITEMS 101

/* Offers the items out of order. Returns the reply. */
static json_t *take_page(size_t limit, const char *cursor)
{
    struct api_request request = {0};
    struct api_call call = {.request = &request,
                            .arguments = json_pack("{siss}", "limit", (int)limit, "cursor", cursor)};
    struct list_page page;
    page_begin(&page, &call);
    for (int i = 0; i < ITEMS; i++) {
        char key[8];
        snprintf(key, sizeof key, "%03d", i * 37 % ITEMS);
        page_add(&page, key, json_integer(i * 37 % ITEMS));
    }
    page_end(&page, &call);
    json_decref(call.arguments);
    return call.reply;
}

TEST(pages_of_any_size_give_every_item_once_and_in_order)
{
    for (size_t limit = 1; limit <= ITEMS + 1; limit++) {
        json_int_t expected = 0;
        char cursor[8] = "";
        do {
            json_t *reply = take_page(limit, cursor), *items = json_object_get(reply, "items");
            MUST(json_array_size(items) == min_u64(limit, ITEMS - expected) && json_array_size(items));
            for (size_t i = 0; i < json_array_size(items); i++)
                MUST(json_integer_value(json_array_get(items, i)) == expected++);
            text_copy(cursor, sizeof cursor, field_text(reply, "next"));
            json_decref(reply);
        } while (*cursor);
        CU_ASSERT_EQUAL(expected, ITEMS);
    }
}
