/* What showing a code and showing a plan share. */
#pragma once

#include <jansson.h>
#include <stdio.h>

/* Text for a terminal: print to `out`, then take it as an array of lines. */
struct drawing {
    FILE *out;
    char *text;
    size_t length;
};

void drawing_start(struct drawing *drawing);
json_t *drawing_finish(struct drawing *drawing);
