#include "mgmt/features.h"

#include "mgmt/common/json.h"

uint64_t features_known(void)
{
    uint64_t features = 0;
    for (unsigned i = 0; pool_feature(i); i++)
        features |= BIT(i);
    return features;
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
        unsigned index = 0;
        while (pool_feature(index) && strcmp(pool_feature(index)->name, name) != 0)
            index++;
        if (!pool_feature(index))
            return name;
        *features |= BIT(index);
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
