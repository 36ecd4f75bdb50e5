#include "server/place.h"

#include "mgmt/common/json.h"
#include "mgmt/common/text.h"
#include "mgmt/features.h"
#include "reo/pool.h"

/*
 * Version 2 adds "features", the names that a gateway must know to serve the pool, so a new feature needs no
 * new version; one that older releases may ignore must be left out. A pool without any keeps version 1, which
 * releases from before features read.
 */
#define PLACE_VERSION_PLAIN 1
#define PLACE_VERSION_FEATURES 2

static const char *const key_file_fields[PLACE_KEY_FILES] = {"key_file", "new_key_file"};

json_t *place_to_json(const struct pool_place *place)
{
    char id[2 * UUID_BYTES + 1];
    int version = place->features ? PLACE_VERSION_FEATURES : PLACE_VERSION_PLAIN;
    json_t *json = json_pack("{si ss ss sI sb sb so}", "version", version, "name", place->name, "id",
                             hex_format(place->id, UUID_BYTES, id), "generation",
                             (json_int_t)place->generation, "read_only", place->read_only, "forced",
                             place->forced, "members", json_copy(place->locations));
    if (place->features)
        json_object_set_new(json, "features", features_to_json(place->features));
    if (place->import_pending)
        set_flag(json, "import_pending", true);
    for (size_t i = 0; i < PLACE_KEY_FILES; i++)
        if (place->key_files[i][0])
            set_text(json, key_file_fields[i], place->key_files[i]);
    return json;
}

int place_from_json(const json_t *json, struct pool_place *place, struct error *err)
{
    *place = (struct pool_place){.generation = field_number(json, "generation"),
                                 .read_only = field_flag(json, "read_only"),
                                 .forced = field_flag(json, "forced"),
                                 .import_pending = field_flag(json, "import_pending"),
                                 .locations = json_object_get(json, "members")};
    text_copy(place->name, sizeof place->name, field_text(json, "name"));
    for (size_t i = 0; i < PLACE_KEY_FILES; i++)
        text_copy(place->key_files[i], KEY_PATH_BYTES, field_text(json, key_file_fields[i]));
    if (field_number(json, "version") > PLACE_VERSION_FEATURES)
        return error_set(err, ENOTSUP, "its record was written by a newer version of REO");
    const char *unknown = features_from_json(json_object_get(json, "features"), &place->features);
    if (unknown)
        return error_set(err, ENOTSUP, "it has the feature %.64s of a newer version of REO", unknown);
    if (!hex_parse(field_text(json, "id"), place->id, UUID_BYTES) || !json_is_array(place->locations) ||
        !json_is_integer(json_object_get(json, "generation")) || name_check("pool", place->name, NULL) != 0)
        return error_set(err, EINVAL, "its record is damaged");
    return 0;
}
