/* Sizes and durations as people type and read them. */
#pragma once

#include "reo/base/base.h"

#define UNIT_TEXT_BYTES 32

/* "10G", "10GiB", "10g", "1.5T", "10 GB", "4096": all powers of 1024. Fractions of a byte are dropped. */
int size_parse(const char *text, uint64_t *bytes, struct error *err);
/* "90", "90s", "5m", "1h", "30d", "2w". */
int duration_parse(const char *text, uint64_t *seconds, struct error *err);
/* "3.1 TiB". Returns `text`. */
const char *size_format(uint64_t bytes, char text[UNIT_TEXT_BYTES]);
/* In the largest unit that divides it, so that duration_parse gives it back. Returns `text`. */
const char *duration_format(uint64_t seconds, char text[UNIT_TEXT_BYTES]);
