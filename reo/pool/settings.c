/* Pool settings: one table says how each is written, and they are stored as that text. */
#include "reo/pool/state.h"

#include "reo/base/units.h"

#include <inttypes.h>
#include <stdio.h>

enum setting_type {
    RATE,     /* a size each second; 0 or "off" for none */
    DURATION, /* "off" is 0 */
    NUMBER,
    CHOICE,
    COPIES, /* "auto" is 0 */
    CLASS,  /* its id; "off" is 0 */
};

static const struct definition {
    const char *key;
    size_t field;
    enum setting_type type;
    const char *initial;
    uint64_t most;
    const char *choices[5];
} definitions[] = {
#define FIELD(name) offsetof(struct settings, name)
    {"rebuild-min", FIELD(rebuild_min), RATE, "32M", 0, {0}},
    {"rebuild-max", FIELD(rebuild_max), RATE, "0", 0, {0}},
    {"scrub-max", FIELD(scrub_max), RATE, "0", 0, {0}},
    {"migrate-max", FIELD(migrate_max), RATE, "0", 0, {0}},
    {"rebuild-order", FIELD(rebuild_sequential), CHOICE, "popular", 0, {"popular", "sequential"}},
    {"rebuild-delay", FIELD(rebuild_delay), DURATION, "5m", 0, {0}},
    {"scrub-every", FIELD(scrub_every), DURATION, "30d", 0, {0}},
    {"warn-at", FIELD(warn_at), NUMBER, "80", 100, {0}},
    {"drills", FIELD(drills), CHOICE, "off", 0, {"off", "on"}},
    {"spp", FIELD(spp), CHOICE, "off", 0, {"off", "half", "third", "fourth"}},
    {"spp-coverage", FIELD(spp_vertical), CHOICE, "diagonal", 0, {"diagonal", "vertical"}},
    {"spp-update", FIELD(spp_idle), CHOICE, "sync", 0, {"sync", "idle"}},
    {"spp-level", FIELD(spp_level), CHOICE, "fixed", 0, {"fixed", "cold", "free-space"}},
    {"optimizer", FIELD(optimizer), CHOICE, "auto", 0, {"auto", "gradient", "baseline", "exhaustive"}},
    {"optimizer-objective", FIELD(objective), CHOICE, "io", 0, {"io", "xor"}},
    {"optimizer-window", FIELD(window), NUMBER, "16", 4096, {0}},
    {"fair-share", FIELD(fair_share), CHOICE, "on", 0, {"off", "on"}},
    {"remap", FIELD(remap), CHOICE, "on", 0, {"off", "on"}},
    {"clean-reserve", FIELD(clean_reserve), NUMBER, "5", 100, {0}},
    {"fold", FIELD(fold), CHOICE, "auto", 0, {"auto", "on", "off"}},
    {"log-copies", FIELD(log_copies), COPIES, "auto", CODE_WIDTH_MAX, {0}},
    {"hot-class", FIELD(hot_class), CLASS, "off", 0, {0}},
    {"trim", FIELD(trim), CHOICE, "on", 0, {"off", "on"}},
#undef FIELD
};

static uint64_t *field(struct settings *settings, const struct definition *definition)
{
    return (uint64_t *)((char *)settings + definition->field);
}

static int parse_choice(const struct definition *definition, const char *text, uint64_t *value,
                        struct error *err)
{
    char list[128] = "";
    for (*value = 0; definition->choices[*value]; ++*value) {
        if (strcmp(text, definition->choices[*value]) == 0)
            return 0;
        snprintf(list + strlen(list), sizeof list - strlen(list), "%s%s", *value ? ", " : "",
                 definition->choices[*value]);
    }
    return error_set(err, EINVAL, "\"%.64s\" is not one of %s", text, list);
}

static int parse_number(const struct definition *definition, const char *text, uint64_t *value,
                        struct error *err)
{
    size_t digits = strspn(text, "0123456789");
    bool percent = definition->most == 100 && strcmp(text + digits, "%") == 0;
    *value = strtoull(text, NULL, 10);
    if (!digits || (text[digits] && !percent) || *value > definition->most)
        return error_set(err, EINVAL, "\"%.64s\" is not a number from 0 to %" PRIu64, text, definition->most);
    return 0;
}

static int parse_rate(const char *text, uint64_t *value, struct error *err)
{
    char size[SETTING_VALUE_BYTES];
    text_copy(size, sizeof size, text);
    size_t length = strlen(size);
    if (length > 2 && strcmp(size + length - 2, "/s") == 0)
        size[length - 2] = 0;
    return size_parse(size, value, err);
}

static int parse_copies(const struct pool *pool, const struct definition *definition, const char *text,
                        uint64_t *value, struct error *err)
{
    *value = 0;
    if (strcmp(text, "auto") == 0)
        return 0;
    if (parse_number(definition, text, value, NULL) || !*value)
        return error_set(err, EINVAL, "\"%.64s\" is neither auto nor a number from 1 to %" PRIu64, text,
                         definition->most);
    return classes_check_format(pool, "it", err);
}

static int parse_class(const struct pool *pool, const char *text, uint64_t *value, struct error *err)
{
    struct pool_class *class = NULL;
    int status = strcmp(text, "off") == 0 ? 0 : class_find(pool, text, &class, err);
    if (class == default_class(pool))
        return error_set(err, EINVAL, "default is the class of cold data; name another, or off");
    *value = class ? class->id : 0;
    return status ? EINVAL : 0;
}

static int parse(const struct pool *pool, const struct definition *definition, const char *text,
                 uint64_t *value, struct error *err)
{
    if (definition->type == COPIES)
        return parse_copies(pool, definition, text, value, err);
    if (definition->type == CLASS)
        return parse_class(pool, text, value, err);
    if (definition->type == CHOICE)
        return parse_choice(definition, text, value, err);
    if (definition->type == NUMBER)
        return parse_number(definition, text, value, err);
    *value = 0;
    if (strcmp(text, "off") == 0 && definition->field != offsetof(struct settings, rebuild_delay))
        return 0;
    return definition->type == RATE ? parse_rate(text, value, err) : duration_parse(text, value, err);
}

static int change(const struct pool *pool, struct settings *settings, const char *key, const char *text,
                  struct error *err)
{
    for (size_t i = 0; i < COUNT_OF(definitions); i++) {
        if (strcmp(key, definitions[i].key) != 0)
            continue;
        int status = parse(pool, &definitions[i], text, field(settings, &definitions[i]), err);
        if (status)
            error_context(err, "%s", key);
        return status;
    }
    error_format(err, EINVAL, "there is no pool setting \"%.64s\"", key);
    error_next(err, "reoctl pool show lists the settings");
    return EINVAL;
}

static void apply(struct pool *pool)
{
    pool->exec.optimizer = (enum optimizer)pool->settings.optimizer;
    pool->exec.objective = (enum objective)pool->settings.objective;
    pool->exec.defer_optional = pool->settings.spp_idle || pool->settings.spp_level != SPP_FIXED;
    store_limit_log_copies(&pool->store, (unsigned)pool->settings.log_copies);
}

void settings_default(struct pool *pool)
{
    for (size_t i = 0; i < COUNT_OF(definitions); i++)
        REQUIRE(change(pool, &pool->settings, definitions[i].key, definitions[i].initial, NULL) == 0);
    apply(pool);
}

const char *pool_setting(struct pool *pool, size_t index, char value[SETTING_VALUE_BYTES])
{
    if (index >= COUNT_OF(definitions))
        return NULL;
    const struct definition *definition = &definitions[index];
    uint64_t number = *field(&pool->settings, definition);
    unsigned power = 0;
    while (definition->type == RATE && number && power < 3 && number % KIB == 0) {
        number /= KIB;
        power++;
    }
    if (definition->type == CHOICE)
        text_copy(value, SETTING_VALUE_BYTES, definition->choices[number]);
    else if (definition->type == CLASS)
        text_copy(value, SETTING_VALUE_BYTES, number ? pool->classes[number].name : "off");
    else if (definition->type == COPIES && !number)
        text_copy(value, SETTING_VALUE_BYTES, "auto");
    else if (definition->type == DURATION)
        duration_format(number, value);
    else
        snprintf(value, SETTING_VALUE_BYTES, "%" PRIu64 "%s", number,
                 (const char *[]){"", "K", "M", "G"}[power]);
    return definition->key;
}

int settings_load(struct pool *pool, struct error *err)
{
    uint64_t id = 0;
    uint8_t *bytes;
    size_t length;
    int status = blob_next(&pool->store, BLOB_SETTINGS, &id, &bytes, &length);
    if (status)
        return status == ENOENT ? 0 : store_error(&pool->store, status, err);
    for (struct decoder in = {.bytes = bytes, .size = length}; in.used < length && !in.failed;) {
        char key[NAME_BYTES], value[SETTING_VALUE_BYTES];
        get_text(&in, key, sizeof key);
        get_text(&in, value, sizeof value);
        struct settings next = pool->settings;
        if (!change(pool, &next, key, value, NULL)) /* one from a later release keeps its default */
            pool->settings = next;
    }
    free(bytes);
    apply(pool);
    return 0;
}

static void settings_put(struct txn *txn, struct pool *pool)
{
    uint8_t bytes[COUNT_OF(definitions) * (NAME_BYTES + SETTING_VALUE_BYTES)];
    struct encoder out = {.bytes = bytes, .size = sizeof bytes};
    char value[SETTING_VALUE_BYTES];
    for (size_t i = 0; i < COUNT_OF(definitions); i++) {
        put_text(&out, pool_setting(pool, i, value));
        put_text(&out, value);
    }
    txn_put_blob(txn, BLOB_SETTINGS, 0, bytes, out.used);
}

static int check_partial_parity(const struct pool *pool, const struct settings *next, struct error *err)
{
    if (!next->spp || (next->spp == pool->settings.spp && next->spp_vertical == pool->settings.spp_vertical))
        return 0;
    struct code *code;
    int status = code_add_partial_parity(default_class(pool)->layout->code, (unsigned)next->spp + 1,
                                         next->spp_vertical, &code, err);
    if (!status)
        code_free(code);
    return status ? EINVAL : 0;
}

static int check_hot_class(struct pool *pool, const struct settings *next, bool force, struct error *err)
{
    if (!next->hot_class || next->hot_class == pool->settings.hot_class)
        return 0;
    struct pool_class *hot = &pool->classes[next->hot_class];
    unsigned has = class_tolerance(hot), had = class_tolerance(default_class(pool));
    if (has >= had || force)
        return class_open(hot, err);
    error_format(err, EPERM,
                 "hot data would survive %u failure%s in class %s, where it survives %u in default", has,
                 has == 1 ? "" : "s", hot->name, had);
    error_next(err, "use --force if that is what you want");
    return EPERM;
}

int pool_set_with(struct pool *pool, const struct setting *settings, size_t count, bool force,
                  struct error *err)
{
    int status = pool_begin(pool, &pool->catalogue_lock, err);
    if (status)
        return status;
    struct settings next = pool->settings;
    for (size_t i = 0; i < count && !status; i++)
        status = change(pool, &next, settings[i].key, settings[i].value, err);
    if (!status && !(status = check_partial_parity(pool, &next, err)) &&
        !(status = check_hot_class(pool, &next, force, err))) {
        bool leaves_hot_class = pool->settings.hot_class && next.hot_class != pool->settings.hot_class;
        pool->settings = next;
        apply(pool);
        struct txn *txn = txn_begin(&pool->store);
        settings_put(txn, pool);
        if (leaves_hot_class)
            classes_sort_all(txn, pool);
        txn_commit_quietly(txn);
        status = pool_sync(pool, err);
    }
    return pool_finish(pool, &pool->catalogue_lock, status);
}

int pool_set(struct pool *pool, const struct setting *settings, size_t count, struct error *err)
{
    return pool_set_with(pool, settings, count, false, err);
}
