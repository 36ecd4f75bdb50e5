#include "mgmt/common/json.h"
#include "mgmt/features.h"
#include "server/place.h"
#include "tests/unit/unit.h"

static json_t *record_with(uint64_t features)
{
    struct pool_place place = {.name = "tank", .features = features, .locations = json_array()};
    json_t *record = place_to_json(&place);
    json_decref(place.locations);
    return record;
}

TEST(only_a_pool_with_features_has_a_record_that_earlier_releases_refuse)
{
    struct pool_place place;
    json_t *plain = record_with(0), *upgraded = record_with(features_known());
    CU_ASSERT_EQUAL(field_number(plain, "version"), 1);
    CU_ASSERT(place_from_json(plain, &place, NULL) == 0 && place.features == 0);
    CU_ASSERT_EQUAL(field_number(upgraded, "version"), 2);
    CU_ASSERT(place_from_json(upgraded, &place, NULL) == 0 && place.features == features_known());
    json_decref(plain);
    json_decref(upgraded);
}

TEST(a_record_with_a_later_feature_is_refused_by_its_name)
{
    struct pool_place place;
    struct error err = {0};
    json_t *record = record_with(features_known());
    array_add_text(json_object_get(record, "features"), "time-travel");
    CU_ASSERT_EQUAL(place_from_json(record, &place, &err), ENOTSUP);
    CU_ASSERT_PTR_NOT_NULL(strstr(err.message, "time-travel"));
    json_decref(record);
}
