#include "reo/store/format/features.h"

#include "reo/pool.h"

static const struct {
    struct pool_feature public;
    enum feature_class class;
    uint64_t bit;
} known[] = {
    {{"keyed-checksums", "checksums that catch a lost or misdirected write whatever the data", false},
     FEATURES_REQUIRED,
     FEATURE_KEYED_CHECKSUMS},
    {{"page-maps", "cheaper small writes, and snapshots that copy nothing", false},
     FEATURES_REQUIRED,
     FEATURE_PAGE_MAPS},
    {{"classes", "fast members for the log, and a code for each volume", false},
     FEATURES_REQUIRED,
     FEATURE_CLASSES_AND_TIERS},
    {{"replicas", "receiving snapshots from other pools", false}, FEATURES_REQUIRED, FEATURE_REPLICAS},
    {{"encryption", "members that hold only ciphertext", true}, FEATURES_REQUIRED, FEATURE_ENCRYPTION},
};

const struct pool_feature *pool_feature(unsigned index)
{
    return index < COUNT_OF(known) ? &known[index].public : NULL;
}

uint64_t pool_features_usual(void)
{
    uint64_t usual = 0;
    for (size_t i = 0; i < COUNT_OF(known); i++)
        usual |= known[i].public.by_choice ? 0 : BIT(i);
    return usual;
}

uint64_t features_unknown(const struct features *features, enum feature_class class)
{
    uint64_t unknown = features->on[class];
    for (size_t i = 0; i < COUNT_OF(known); i++)
        unknown &= known[i].class == class ? ~known[i].bit : UINT64_MAX;
    return unknown;
}

uint64_t features_listed(const struct features *features)
{
    uint64_t listed = 0;
    for (size_t i = 0; i < COUNT_OF(known); i++)
        listed |= features->on[known[i].class] & known[i].bit ? BIT(i) : 0;
    return listed;
}

void features_turn_on(struct features *features, uint64_t listed)
{
    BITS_EACH (i, listed & pool_features_usual())
        features->on[known[i].class] |= known[i].bit;
}

bool features_lacking(const struct features *features)
{
    return pool_features_usual() & ~features_listed(features);
}
