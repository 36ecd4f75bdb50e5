/* Codes and plans as JSON, as docs/codes.md describes them. Every json_t returned is a new reference. */
#pragma once

#include "reo/code/draft.h"

#include <jansson.h>

#define CODE_FILE_BYTES_MAX (1 * MIB)
#define CODE_LABEL_LENGTH_MAX 32

/* What a code's pages and helpers are called. A pool does not store these. */
struct code_labels {
    char page[CODE_PAGES_MAX][CODE_LABEL_LENGTH_MAX + 1], helper[CODE_HELPERS_MAX][CODE_LABEL_LENGTH_MAX + 1];
};

/* D1, D2... for data and S1, S2... for helpers. Up to three parity columns are P, Q and R. */
void code_usual_labels(const struct code *code, struct code_labels *labels);

/* A user's code and the labels that it gives: from a parsed document, or from a file's text. */
int code_from_json(const json_t *document, struct code **code, struct code_labels *labels, struct error *err);
int code_from_text(const char *text, size_t length, struct code **code, struct code_labels *labels,
                   struct error *err);

/*
 * {"name", "width", "height", "page_elements", "element_bytes", "rotation", "shift", "rotated_columns",
 *  "tolerance", "data_pages", "parity_pages", "efficiency", "encode_xors", "kernel",
 *  "columns": [["D1", ...], ...]      each column's pages, top to bottom
 *  "parity": {"P1": ["D1", ...], ...} each parity element's equation
 *  "helpers": {"S1": [...], ...}      sums that equations share
 *  "stripes": [[1, 2, ...], ...]      for the first stripes, the column that each member holds
 *  "drawing": ["line", ...]}          all of it as text for a terminal
 */
json_t *code_to_json(const struct code *code, const struct code_labels *labels);

/*
 * `request` may have "read", "write", "cached", "blank" and "faulty": lists of page names as in "columns", or
 * one string of them with commas; "lost": column numbers from 1, likewise; "optimizer" and "objective".
 * "compute" fixes the strategy: those parity pages are computed, the rest incremented. Other keys are
 * ignored.
 *
 * The reply: {"read", "write", "rebuilt", "lost": lists of page names, "strategy": {"P1": "increment" or
 * "compute", ...}, "io_cost", "xor_cost", "cached_xor_cost", "element_xors", "drawing": ["line", ...]}.
 */
int code_plan_json(const struct code *code, const struct code_labels *labels, const json_t *request,
                   json_t **reply, struct error *err);
