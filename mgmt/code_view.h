/* What showing a code and showing a plan share. */
#pragma once

#include "reo/code/code.h"

#include <jansson.h>
#include <stdio.h>

#define PAGE_NAME_BYTES 16

/* D1, D2... for data. Up to three parity columns are P, Q and R; other parity pages are numbered. */
struct page_names {
    char of[CODE_PAGES_MAX][PAGE_NAME_BYTES];
    int longest;
};

void name_pages(const struct code *code, struct page_names *names);

/* Text for a terminal: print to `out`, then take it as an array of lines. */
struct drawing {
    FILE *out;
    char *text;
    size_t length;
};

void drawing_start(struct drawing *drawing);
json_t *drawing_finish(struct drawing *drawing);
