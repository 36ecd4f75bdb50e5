/* Encoding and decoding the pieces of a stream. On tape for ever: see docs/streams.md. */
#pragma once

#include "reo/stream.h"

#define PIECE_RUNS_MAX 512

struct data_piece {
    uint64_t offset, end;
    struct changed_range runs[PIECE_RUNS_MAX];
    size_t count;
    uint8_t *data; /* of the runs that are not unmapped, one after another */
};

int start_piece_decode(const uint8_t *bytes, size_t length, struct stream_start *start, struct error *err);
/* Makes a piece for the runs. The caller fills in data->data, which is aligned, and then seals it. */
struct stream_piece data_piece_lay_out(struct data_piece *data);
void piece_seal(struct stream_piece piece, uint64_t id);
/* data->data then points into `bytes`. */
int data_piece_decode(const uint8_t *bytes, size_t length, uint64_t id, struct data_piece *data,
                      struct error *err);
