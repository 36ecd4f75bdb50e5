/* Where each column of a stripe lives. */
#include "reo/code/algebra.h"

#include <stdio.h>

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

const char *code_layout_text(const struct code *code, char text[LAYOUT_TEXT_BYTES])
{
    unsigned width = code->width - code->optional, data = code->data_pages / code->height;
    if (strchr(code->name, '+'))
        text_copy(text, LAYOUT_TEXT_BYTES, code->name);
    else if (code->data_pages % code->height)
        snprintf(text, LAYOUT_TEXT_BYTES, "%s %u wide", code->name, width);
    else
        snprintf(text, LAYOUT_TEXT_BYTES, "%s %u+%u", code->name, data, width - data);
    return text;
}
