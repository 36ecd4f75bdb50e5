/* What a pool's format has beyond version 1. docs/format.md lists the features. */
#pragma once

#include "reo/base/base.h"

/* What a release that does not know a feature may do with the pool. */
enum feature_class {
    FEATURES_REQUIRED, /* nothing */
    FEATURES_TO_WRITE, /* read it. The first release knows no such class, so these need a required one too. */
    FEATURES_OPTIONAL, /* anything */
    FEATURE_CLASSES,
};

/* Bits of FEATURES_REQUIRED. On disk for ever. */
#define FEATURE_KEYED_CHECKSUMS BIT(0)
#define FEATURE_PAGE_MAPS BIT(1)
#define FEATURE_CLASSES_AND_TIERS BIT(2)
#define FEATURE_REPLICAS BIT(3) /* only together with the last */
#define FEATURE_ENCRYPTION BIT(4)

struct features {
    uint64_t on[FEATURE_CLASSES];
    uint64_t converting; /* required ones that what was stored before them does not all have yet */
};

uint64_t features_unknown(const struct features *features, enum feature_class class);
/* These two speak in bits by the index of pool_feature. */
uint64_t features_listed(const struct features *features);
/* It passes over those that a pool has only by choice. */
void features_turn_on(struct features *features, uint64_t listed);
/* Whether this release has any that are off, and that an upgrade would turn on. */
bool features_lacking(const struct features *features);
