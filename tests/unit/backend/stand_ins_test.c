#include "backend/stand_ins.h"
#include "tests/unit/unit.h"

#define PAGES_MAX (MEMBER_IO_BYTES_MAX / PAGE_BYTES)

static void mark(struct stand_in stand_in, uint8_t value)
{
    for (size_t page = 0; page < stand_in.pages; page++)
        stand_in.bytes[page * PAGE_BYTES] = value;
}

static bool has_mark(struct stand_in stand_in, uint8_t value)
{
    bool all = true;
    for (size_t page = 0; page < stand_in.pages; page++)
        all &= stand_in.bytes[page * PAGE_BYTES] == value;
    return all;
}

TEST(stand_ins_of_every_length_never_overlap)
{
    struct stand_ins stand_ins = {0};
    struct stand_in held[23] = {0};
    for (size_t turn = 0; turn < 4 * PAGES_MAX; turn++) {
        size_t slot = turn * turn % COUNT_OF(held);
        if (held[slot].pages) {
            CU_ASSERT_FATAL(has_mark(held[slot], (uint8_t)slot));
            stand_in_give(held[slot]);
        }
        held[slot] = stand_in_take(&stand_ins, 1 + turn * 37 % (turn % 2 ? PAGES_MAX : 70));
        CU_ASSERT_FATAL((uintptr_t)held[slot].bytes % PAGE_BYTES == 0);
        mark(held[slot], (uint8_t)slot);
    }
    for (size_t slot = 0; slot < COUNT_OF(held); slot++) {
        if (held[slot].pages)
            stand_in_give(held[slot]);
    }
    stand_ins_free(&stand_ins);
}

TEST(neighbouring_gaps_serve_one_longer_stand_in)
{
    struct stand_ins stand_ins = {0};
    struct stand_in first = stand_in_take(&stand_ins, 60), second = stand_in_take(&stand_ins, 70),
                    rest = stand_in_take(&stand_ins, PAGES_MAX - 130);
    stand_in_give(first);
    stand_in_give(second);
    struct stand_in both = stand_in_take(&stand_ins, 130);
    CU_ASSERT(both.bytes == first.bytes);
    stand_in_give(both);
    stand_in_give(rest);
    stand_ins_free(&stand_ins);
}

TEST(a_stand_in_outlasts_its_backend)
{
    struct stand_ins stand_ins = {0};
    struct stand_in hung = stand_in_take(&stand_ins, 3);
    mark(hung, 7);
    stand_ins_free(&stand_ins);
    struct stand_in later = stand_in_take(&stand_ins, 3);
    mark(later, 8);
    CU_ASSERT(has_mark(hung, 7));
    stand_in_give(hung);
    stand_in_give(later);
    stand_ins_free(&stand_ins);
}
