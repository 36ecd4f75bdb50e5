/* Where the pieces of a stream begin and end. This needs no pool, so clients may use it. */
#pragma once

#include "reo/base/base.h"

#define PIECE_HEAD_BYTES 16
#define PIECE_DATA_BYTES_MAX MIB
#define PIECE_BYTES_MAX (PIECE_DATA_BYTES_MAX + 16 * KIB)

bool piece_has_magic(const uint8_t *bytes, size_t length);
/* From its first PIECE_HEAD_BYTES: the length of the whole piece. ENOTSUP if it is of a later version. */
int piece_measure(const uint8_t *head, size_t *length, bool *starts, struct error *err);
/* Where the range of a data piece ends. It is not checked. */
uint64_t piece_end(const uint8_t *bytes, size_t length);
