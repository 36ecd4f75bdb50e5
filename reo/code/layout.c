/* Where each column of a stripe lives. */
#include "reo/code/algebra.h"

static unsigned turn(const struct code *code, uint64_t stripe)
{
    return (unsigned)(stripe % code->rotated) * (unsigned)(code->shift + (int)code->rotated) % code->rotated;
}

unsigned code_position(const struct code *code, uint64_t stripe, unsigned column)
{
    return column < code->rotated ? (column + turn(code, stripe)) % code->rotated : column;
}

unsigned code_column(const struct code *code, uint64_t stripe, unsigned position)
{
    return position < code->rotated ? (position + code->rotated - turn(code, stripe)) % code->rotated
                                    : position;
}

unsigned code_period(const struct code *code)
{
    unsigned period = 1;
    while (turn(code, period))
        period++;
    return period;
}

const struct code *code_for_stripe(const struct code *code, uint64_t stripe)
{
    return code->variants == 1 ? code : code->algebra->variant[0]->algebra->variant[stripe % code->variants];
}
