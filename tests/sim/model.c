#include "tests/sim/model.h"

#include <stdio.h>

#define SECTOR_WORDS (SECTOR_BYTES / sizeof(uint64_t))
#define BLOCK_BYTES (256 * KIB)
#define IN_PROGRESS UINT64_MAX

struct effect {
    struct effect *older;
    const struct content *content;
    struct span span;
    uint64_t start, end;
    uint64_t doubted; /* when a power cut may have undone it, or 0 */
    uint64_t fixed;   /* since when no fault can change its outcome, or 0 */
    bool failed, atomic, seen_in_part;
};

struct version {
    struct version *older;
    struct effect *effect;
    uint32_t value;
};

struct sample {
    struct hash_node node;
    uint32_t value;
    uint8_t bytes[SECTOR_BYTES];
};

struct block {
    struct block *older;
    size_t used;
    uint8_t bytes[];
};

/* The zeros that every sector starts with. */
static struct effect creation = {.start = 1, .end = 2, .fixed = 2};
static struct version blank = {.effect = &creation};

static void *allocate(struct model *model, size_t bytes)
{
    if (!model->memory || model->memory->used + bytes > BLOCK_BYTES) {
        struct block *block = must_realloc(NULL, sizeof *block + max_u64(bytes, BLOCK_BYTES));
        *block = (struct block){model->memory, 0};
        model->memory = block;
    }
    model->memory->used += bytes;
    return model->memory->bytes + model->memory->used - bytes;
}

void model_init(struct model *model)
{
    *model = (struct model){.clock = creation.end};
}

void model_free(struct model *model)
{
    hash_free(&model->samples);
    for (struct block *block; (block = model->memory); free(block))
        model->memory = block->older;
}

uint64_t model_tick(struct model *model)
{
    return ++model->clock;
}

void model_resize(struct model *model, struct content *content, uint32_t count)
{
    struct version **sectors = allocate(model, count * sizeof *sectors);
    for (uint32_t i = 0; i < count; i++)
        sectors[i] = i < content->count ? content->sectors[i] : &blank;
    *content = (struct content){sectors, count};
}

/* Not linear in the value, so that no XOR of sectors is a sector. */
static void sector_fill(uint64_t words[SECTOR_WORDS], uint32_t value)
{
    uint64_t step = value ? mix_u64(value) : 0, word = value;
    for (size_t i = 0; i < SECTOR_WORDS; i++, word += step)
        words[i] = word;
}

static uint64_t word_at(const uint8_t *bytes, size_t index)
{
    uint64_t word;
    memcpy(&word, bytes + index * sizeof word, sizeof word);
    return word;
}

/* The inverse of sector_fill. */
static bool follows_from_value(const uint8_t *bytes, uint32_t *value)
{
    *value = (uint32_t)word_at(bytes, 0);
    uint64_t step = *value ? mix_u64(*value) : 0, word = *value, differences = 0;
    if (word_at(bytes, 1) != word + step)
        return false;
    for (size_t i = 0; i < SECTOR_WORDS; i++, word += step)
        differences |= word_at(bytes, i) ^ word;
    return !differences;
}

/* Gives NULL and a free key if there is none. The hash only finds it: all bytes are compared. */
static const struct sample *find_sample(const struct model *model, const uint8_t *bytes, uint64_t *key)
{
    *key = 0;
    for (size_t i = 0; i < SECTOR_WORDS; i++)
        *key += word_at(bytes, i) * (2 * i + 1);
    const struct sample *sample;
    while ((sample = HASH_FIND(struct sample, &model->samples, *key)) &&
           memcmp(sample->bytes, bytes, SECTOR_BYTES) != 0)
        *key = mix_u64(*key + 1);
    return sample;
}

/* False for bytes that were never written. */
static bool sector_value(const struct model *model, const uint8_t *bytes, uint32_t *value)
{
    if (follows_from_value(bytes, value))
        return true;
    uint64_t key;
    const struct sample *sample = find_sample(model, bytes, &key);
    *value = sample ? sample->value : 0;
    return sample;
}

static uint32_t learn_sector(struct model *model, const uint8_t *bytes)
{
    uint32_t value;
    if (follows_from_value(bytes, &value))
        return value;
    uint64_t key;
    const struct sample *known = find_sample(model, bytes, &key);
    if (known)
        return known->value;
    struct sample *sample = allocate(model, sizeof *sample);
    sample->value = ++model->last_value;
    memcpy(sample->bytes, bytes, SECTOR_BYTES);
    hash_insert(&model->samples, &sample->node, key);
    return sample->value;
}

static struct effect *begin(struct model *model, const struct content *content, struct span span)
{
    REQUIRE(span.first + span.count <= content->count);
    struct effect *effect = allocate(model, sizeof *effect);
    *effect = (struct effect){model->effects, content, span, .start = model_tick(model), .end = IN_PROGRESS};
    model->effects = effect;
    return effect;
}

static void add_version(struct model *model, struct version **sector, struct effect *effect, uint32_t value)
{
    struct version *version = allocate(model, sizeof *version);
    *version = (struct version){*sector, effect, value};
    *sector = version;
}

static struct effect *begin_write(struct model *model, const struct content *content, struct span span)
{
    struct effect *effect = begin(model, content, span);
    effect->atomic = span.count <= MIB / SECTOR_BYTES;
    return effect;
}

struct effect *model_write_bytes(struct model *model, struct content *content, struct span span,
                                 const uint8_t *bytes)
{
    struct effect *effect = begin_write(model, content, span);
    for (uint32_t i = 0; i < span.count; i++)
        add_version(model, &content->sectors[span.first + i], effect,
                    learn_sector(model, bytes + (size_t)i * SECTOR_BYTES));
    return effect;
}

struct effect *model_write(struct model *model, struct content *content, struct span span, uint8_t *bytes)
{
    struct effect *effect = begin_write(model, content, span);
    for (uint32_t i = 0; i < span.count; i++) {
        uint64_t words[SECTOR_WORDS];
        sector_fill(words, ++model->last_value);
        memcpy(bytes + (size_t)i * SECTOR_BYTES, words, SECTOR_BYTES);
        add_version(model, &content->sectors[span.first + i], effect, model->last_value);
    }
    return effect;
}

struct effect *model_unmap(struct model *model, struct content *content, struct span span)
{
    struct effect *effect = begin(model, content, span);
    for (uint32_t i = 0; i < span.count; i++)
        add_version(model, &content->sectors[span.first + i], effect, 0);
    return effect;
}

/* Walks the versions that a read which began at `since` may return. */
struct candidates {
    const struct version *next;
    uint64_t since;
    uint64_t barrier; /* the start of the newest certain effect */
};

static const struct version *next_candidate(struct candidates *walk)
{
    for (const struct version *version; (version = walk->next);) {
        const struct effect *effect = version->effect;
        walk->next = version->older;
        if (effect->end < walk->barrier)
            continue;
        bool doubted = effect->doubted && effect->doubted < walk->since;
        if (!walk->barrier && effect->end < walk->since && !effect->failed && !doubted)
            walk->barrier = effect->start;
        return version;
    }
    return NULL;
}

struct effect *model_copy(struct model *model, const struct content *from, uint32_t from_first,
                          uint64_t since, struct content *to, struct span span)
{
    struct effect *effect = begin(model, to, span);
    for (uint32_t i = 0; i < span.count; i++) {
        struct candidates walk = {from->sectors[from_first + i], since, 0};
        for (const struct version *version; (version = next_candidate(&walk));)
            add_version(model, &to->sectors[span.first + i], effect, version->value);
    }
    return effect;
}

bool model_acknowledge(struct model *model, struct effect *effect, bool durable)
{
    /* One that a takeover ended, and that succeeds after all, took effect before the fence. */
    if (effect->end == IN_PROGRESS)
        effect->end = model_tick(model);
    if (durable && !effect->fixed)
        effect->fixed = model_tick(model);
    effect->failed = false;
    return !effect->seen_in_part;
}

void model_fail(struct model *model, struct effect *effect)
{
    if (effect->end == IN_PROGRESS)
        effect->end = model_tick(model);
    effect->failed = true;
}

void model_flush(struct model *model, const struct content *content, uint64_t since)
{
    for (struct effect *effect = model->effects; effect; effect = effect->older)
        if (effect->content == content && effect->end < since && !effect->failed && !effect->fixed)
            effect->fixed = model_tick(model);
}

void model_crash(struct model *model, bool power_cut)
{
    for (struct effect *effect = model->effects; effect; effect = effect->older) {
        if (effect->end == IN_PROGRESS)
            model_fail(model, effect);
        else if (power_cut && !effect->fixed && !effect->doubted)
            effect->doubted = model_tick(model);
    }
}

void model_give_up(struct model *model)
{
    for (struct effect *effect = model->effects; effect; effect = effect->older) {
        effect->doubted = model_tick(model);
        effect->fixed = 0;
    }
}

void model_recovered(struct model *model)
{
    for (struct effect *effect = model->effects; effect; effect = effect->older)
        if (!effect->fixed)
            effect->fixed = model_tick(model);
    model->effects = NULL;
}

struct sighting {
    struct effect *effect; /* the last to end of those that explain the value, or NULL */
    unsigned explanations;
    bool choice; /* there were other candidates */
    bool final;  /* and no fault can bring one of them back */
};

static struct sighting explain(const struct version *sector, uint32_t value, uint64_t since)
{
    struct sighting sighting = {.final = true};
    struct candidates walk = {sector, since, 0};
    for (const struct version *version; (version = next_candidate(&walk));) {
        struct effect *effect = version->effect;
        sighting.final &= effect->fixed && effect->fixed < since;
        sighting.choice |= version->value != value;
        sighting.explanations += version->value == value;
        if (version->value == value && (!sighting.effect || effect->end > sighting.effect->end))
            sighting.effect = effect;
    }
    return sighting;
}

static int report(const struct content *content, uint32_t sector, const char *got, uint64_t since,
                  struct error *err)
{
    char allowed[200] = "";
    struct candidates walk = {content->sectors[sector], since, 0};
    for (const struct version *version; (version = next_candidate(&walk));)
        snprintf(allowed + strlen(allowed), sizeof allowed - strlen(allowed), " %u", version->value);
    return error_set(err, EIO, "sector %u reads as %s; allowed:%s", sector, got, allowed);
}

/* A read that saw `write` anywhere must see nothing older wherever they overlap. */
static void check_atomic(const struct model *model, struct effect *write, const struct content *content,
                         struct span span, const uint8_t *bytes, uint64_t since)
{
    uint32_t end = min_u64(span.first + span.count, write->span.first + write->span.count);
    for (uint32_t sector = max_u64(span.first, write->span.first), value; sector < end; sector++) {
        sector_value(model, bytes + (size_t)(sector - span.first) * SECTOR_BYTES, &value);
        const struct effect *seen = explain(content->sectors[sector], value, since).effect;
        REQUIRE(seen);
        write->seen_in_part |= seen->end < write->start;
    }
}

int model_check(struct model *model, struct content *content, struct span span, const uint8_t *bytes,
                uint64_t since, struct error *err)
{
    struct effect *observation = NULL, *racing = NULL;
    for (uint32_t i = 0, value = 0; i < span.count; i++) {
        uint32_t sector = span.first + i;
        if (bytes && !sector_value(model, bytes + (size_t)i * SECTOR_BYTES, &value))
            return report(content, sector, "bytes that were never written", since, err);
        struct sighting sighting = explain(content->sectors[sector], value, since);
        if (!sighting.effect) {
            char got[32];
            snprintf(got, sizeof got, "value %u", value);
            return report(content, sector, got, since, err);
        }
        if (sighting.explanations == 1 && sighting.effect->atomic && sighting.effect->end > since)
            racing = sighting.effect;
        if (sighting.choice && sighting.final) {
            if (!observation)
                model_acknowledge(model, observation = begin(model, content, span), true);
            add_version(model, &content->sectors[sector], observation, value);
        }
    }
    if (racing && bytes)
        check_atomic(model, racing, content, span, bytes, since);
    if (racing && racing->seen_in_part && racing->end != IN_PROGRESS && !racing->failed)
        return error_set(err, EIO, "a read saw only a part of the write at sector %u", racing->span.first);
    return 0;
}
