/* Intrusive circular lists. An unlinked node points at itself. */
#pragma once

#include "reo/base/base.h"

struct list {
    struct list *next, *prev;
};

/* The body may remove `item`, but no other entry. */
#define LIST_EACH(type, item, head, field)                                                                 \
    for (type *item = CONTAINER_OF((head)->next, type, field), *after_##item; /* NOLINT */                 \
         &(item)->field != (head) && (after_##item = CONTAINER_OF((item)->field.next, type, field), true); \
         (item) = after_##item)

static inline void list_init(struct list *node)
{
    node->next = node->prev = node;
}

static inline bool list_empty(const struct list *head)
{
    return head->next == head;
}

static inline void list_append(struct list *head, struct list *node)
{
    node->prev = head->prev;
    node->next = head;
    head->prev->next = node;
    head->prev = node;
}

/* Out of line, because the static analyser cannot follow removal through the neighbours. */
void list_remove(struct list *node);
/* Removes and returns the first node, or NULL. */
struct list *list_pop(struct list *head);
