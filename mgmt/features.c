#include "mgmt/features.h"

#include "mgmt/common/json.h"

uint64_t features_known(void)
{
    uint64_t features = 0;
    for (unsigned i = 0; pool_feature(i); i++)
        features |= BIT(i);
    return features;
}

/* 0 if this release has none of that name. */
static uint64_t feature_named(const char *name)
{
    for (unsigned i = 0; pool_feature(i); i++)
        if (strcmp(pool_feature(i)->name, name) == 0)
            return BIT(i);
    return 0;
}

uint64_t feature_of_encryption(void)
{
    return feature_named(FEATURE_NAME_OF_ENCRYPTION);
}

json_t *features_to_json(uint64_t features)
{
    json_t *names = json_array();
    for (unsigned i = 0; pool_feature(i); i++)
        if (features & BIT(i))
            array_add_text(names, pool_feature(i)->name);
    return names;
}

const char *features_from_json(const json_t *names, uint64_t *features)
{
    *features = 0;
    for (size_t i = 0; i < json_array_size(names); i++) {
        const char *name = item_text(names, i);
        if (!feature_named(name))
            return name;
        *features |= feature_named(name);
    }
    return NULL;
}

const char *feature_lacking(const json_t *offered, const json_t *wanted)
{
    for (size_t i = 0; i < json_array_size(wanted); i++)
        if (!array_has_text(offered, item_text(wanted, i)))
            return item_text(wanted, i);
    return NULL;
}
