/*
 * What each sector of a volume may read as. It knows nothing of the engine.
 *
 * A value stands for a sector's bytes: equal bytes have one value, and 0 is zeros. The model's own data gives
 * each sector that is written a new value, from which its bytes follow; any other bytes it remembers. A
 * sector keeps all its versions. A read may return any of them that no certain write replaced before the read
 * began. A write is certain once it is acknowledged, unless the power failed before it was durable.
 */
#pragma once

#include "reo/base/hash.h"
#include "reo/volume.h"

/* A write, unmap or copy, from its call to its return. */
struct effect;
struct version;

struct model {
    uint64_t clock; /* counts events */
    uint32_t last_value;
    struct effect *effects;
    struct hash samples; /* the sectors whose bytes do not follow from their values */
    struct block *memory;
};

struct content {
    struct version **sectors; /* newest first */
    uint32_t count;
};

struct span {
    uint32_t first, count; /* sectors */
};

void model_init(struct model *model);
void model_free(struct model *model);
uint64_t model_tick(struct model *model);
/* Sectors that it adds are zero. */
void model_resize(struct model *model, struct content *content, uint32_t count);

/* Each of these begins an effect. A write also fills `bytes` with its new values. */
struct effect *model_write(struct model *model, struct content *content, struct span span, uint8_t *bytes);
/* A write of the caller's own bytes. */
struct effect *model_write_bytes(struct model *model, struct content *content, struct span span,
                                 const uint8_t *bytes);
struct effect *model_unmap(struct model *model, struct content *content, struct span span);
/* Of whatever a read of `from` that began at `since` could return. */
struct effect *model_copy(struct model *model, const struct content *from, uint32_t from_first,
                          uint64_t since, struct content *to, struct span span);

/* False if a read saw only a part of it, although it succeeded. */
bool model_acknowledge(struct model *model, struct effect *effect, bool durable);
void model_fail(struct model *model, struct effect *effect);
/* What was acknowledged before `since` is durable. */
void model_flush(struct model *model, const struct content *content, uint64_t since);

/* Effects in progress fail. */
void model_crash(struct model *model, bool power_cut);
/* Any effect since the last recovery may be undone, even a durable one. */
void model_give_up(struct model *model);
/* Recovery has decided the fate of every effect, for good. */
void model_recovered(struct model *model);

/* Checks a read that began at `since`, and learns from it. NULL bytes are zeros. */
int model_check(struct model *model, struct content *content, struct span span, const uint8_t *bytes,
                uint64_t since, struct error *err);
