#include "server/block/request.h"

static const struct {
    enum block_use use;
    enum block_effect effect;
    bool brings_data;
} traits[BLOCK_OPERATIONS] = {
    [BLOCK_DESCRIBE] = {USE_ALWAYS, EFFECT_ENQUIRES},
    [BLOCK_READ] = {USE_READ, EFFECT_READS},
    [BLOCK_WRITE] = {USE_WRITE, EFFECT_WRITES, true},
    [BLOCK_FLUSH] = {USE_CHANGE, EFFECT_READS},
    [BLOCK_UNMAP] = {USE_WRITE, EFFECT_WRITES},
    [BLOCK_ZERO] = {USE_WRITE, EFFECT_WRITES},
    [BLOCK_FILL] = {USE_WRITE, EFFECT_WRITES, true},
    [BLOCK_COMPARE] = {USE_READ, EFFECT_READS, true},
    [BLOCK_COMPARE_AND_WRITE] = {USE_WRITE, EFFECT_WRITES_ONCE, true},
    [BLOCK_OR] = {USE_WRITE, EFFECT_WRITES, true},
    [BLOCK_PREFETCH] = {USE_READ, EFFECT_READS},
    [BLOCK_EXTENTS] = {USE_READ, EFFECT_READS},
    [BLOCK_FIND] = {USE_STATUS, EFFECT_READS},
    [BLOCK_COPY] = {USE_CHANGE, EFFECT_WRITES_ONCE}, /* it may overwrite its own source */
    [BLOCK_COPY_PROGRESS] = {USE_STATUS, EFFECT_READS},
    [BLOCK_PROTECT] = {USE_CHANGE, EFFECT_WRITES},
    [BLOCK_UNPROTECT] = {USE_CHANGE, EFFECT_WRITES},
    [BLOCK_CLAIM] = {USE_STATUS, EFFECT_READS},
    [BLOCK_UNCLAIM] = {USE_ALWAYS, EFFECT_READS},
    [BLOCK_RESERVE] = {USE_ALWAYS, EFFECT_WRITES_ONCE},
    [BLOCK_RESERVATIONS] = {USE_ALWAYS, EFFECT_READS},
    [BLOCK_PATHS] = {USE_ALWAYS, EFFECT_ENQUIRES},
    [BLOCK_RESET] = {USE_ALWAYS, EFFECT_ENQUIRES},
    [BLOCK_END_SESSION] = {USE_ALWAYS, EFFECT_ENQUIRES},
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
