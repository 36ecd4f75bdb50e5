#include "server/block/request.h"

static const struct {
    enum block_use use;
    enum block_effect effect;
    bool brings_data;
} traits[BLOCK_OPERATIONS] = {
    [BLOCK_DESCRIBE] = {.use = USE_ALWAYS, .effect = EFFECT_ENQUIRES},
    [BLOCK_READ] = {.use = USE_READ, .effect = EFFECT_READS},
    [BLOCK_WRITE] = {.use = USE_WRITE, .effect = EFFECT_WRITES, .brings_data = true},
    [BLOCK_FLUSH] = {.use = USE_CHANGE, .effect = EFFECT_READS},
    [BLOCK_UNMAP] = {.use = USE_WRITE, .effect = EFFECT_WRITES},
    [BLOCK_ZERO] = {.use = USE_WRITE, .effect = EFFECT_WRITES},
    [BLOCK_FILL] = {.use = USE_WRITE, .effect = EFFECT_WRITES, .brings_data = true},
    [BLOCK_COMPARE] = {.use = USE_READ, .effect = EFFECT_READS, .brings_data = true},
    [BLOCK_COMPARE_AND_WRITE] = {.use = USE_WRITE, .effect = EFFECT_WRITES_ONCE, .brings_data = true},
    [BLOCK_OR] = {.use = USE_WRITE, .effect = EFFECT_WRITES, .brings_data = true},
    [BLOCK_PREFETCH] = {.use = USE_READ, .effect = EFFECT_READS},
    [BLOCK_EXTENTS] = {.use = USE_READ, .effect = EFFECT_READS},
    [BLOCK_FIND] = {.use = USE_STATUS, .effect = EFFECT_READS},
    [BLOCK_COPY] = {.use = USE_CHANGE, .effect = EFFECT_WRITES_ONCE}, /* it may overwrite its own source */
    [BLOCK_COPY_PROGRESS] = {.use = USE_STATUS, .effect = EFFECT_READS},
    [BLOCK_PROTECT] = {.use = USE_CHANGE, .effect = EFFECT_WRITES},
    [BLOCK_UNPROTECT] = {.use = USE_CHANGE, .effect = EFFECT_WRITES},
    [BLOCK_CLAIM] = {.use = USE_STATUS, .effect = EFFECT_READS},
    [BLOCK_UNCLAIM] = {.use = USE_ALWAYS, .effect = EFFECT_READS},
    [BLOCK_RESERVE] = {.use = USE_ALWAYS, .effect = EFFECT_WRITES_ONCE},
    [BLOCK_RESERVATIONS] = {.use = USE_ALWAYS, .effect = EFFECT_READS},
    [BLOCK_PATHS] = {.use = USE_ALWAYS, .effect = EFFECT_ENQUIRES},
    [BLOCK_RESET] = {.use = USE_ALWAYS, .effect = EFFECT_ENQUIRES},
    [BLOCK_END_SESSION] = {.use = USE_ALWAYS, .effect = EFFECT_ENQUIRES},
    [BLOCK_SNAPSHOTS] = {.use = USE_ALWAYS, .effect = EFFECT_ENQUIRES},
    [BLOCK_CHANGES] = {.use = USE_READ, .effect = EFFECT_READS},
};

enum block_use block_use_of(const struct block_request *request)
{
    return max_u64(request->use, traits[request->operation].use);
}

enum block_effect block_effect_of(const struct block_request *request)
{
    return max_u64(request->errand.effect, traits[request->operation].effect);
}

bool block_brings_data(enum block_operation operation)
{
    return traits[operation].brings_data;
}
