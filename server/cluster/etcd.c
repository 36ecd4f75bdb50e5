/* The gateway's JSON has bytes in base64 and 64-bit numbers as strings, and leaves out whatever is zero. */
#include "server/cluster/etcd.h"

#include <inttypes.h>
#include <openssl/evp.h>

/* Takes `body`. */
static int post(struct etcd *etcd, const char *path, json_t *body, uint64_t timeout, json_t **reply,
                struct error *err)
{
    int status = etcd->post(etcd, path, body, timeout, reply, err);
    json_decref(body);
    return status;
}

static json_t *encode_text(const char *text)
{
    unsigned char *encoded = must_alloc(divide_up(strlen(text), 3) * 4 + 1);
    EVP_EncodeBlock(encoded, (const unsigned char *)text, (int)strlen(text));
    json_t *string = json_string((char *)encoded);
    free(encoded);
    return string;
}

/* NULL if it is not a string of base64. The caller frees the bytes, which have a zero after them. */
static uint8_t *base64_decode(const json_t *string, size_t *length)
{
    const char *text = json_string_value(string);
    size_t text_length = json_string_length(string);
    uint8_t *bytes = must_alloc(text_length + 1);
    int decoded = text ? EVP_DecodeBlock(bytes, (const unsigned char *)text, (int)text_length) : -1;
    if (decoded < 0) {
        free(bytes);
        return NULL;
    }
    *length = (size_t)decoded;
    for (size_t i = 1; i <= 2 && *length && text[text_length - i] == '='; i++)
        bytes[--*length] = 0;
    return bytes;
}

static json_t *encode_number(uint64_t number)
{
    return json_sprintf("%" PRIu64, number);
}

static uint64_t get_number(const json_t *object, const char *name)
{
    const char *text = json_string_value(json_object_get(object, name));
    return text ? strtoull(text, NULL, 10) : 0;
}

static uint64_t get_revision(const json_t *reply)
{
    return get_number(json_object_get(reply, "header"), "revision");
}

static uint64_t get_leadership(const json_t *reply)
{
    return get_number(json_object_get(reply, "header"), "raft_term");
}

int etcd_lease_grant(struct etcd *etcd, unsigned seconds, uint64_t *lease, struct error *err)
{
    json_t *reply;
    int status =
        post(etcd, "lease/grant", json_pack("{si}", "TTL", seconds), ETCD_CHANGE_TIMEOUT, &reply, err);
    if (status)
        return status;
    *lease = get_number(reply, "ID");
    json_decref(reply);
    return *lease ? 0 : error_set(err, EAGAIN, "etcd granted no lease");
}

int etcd_lease_renew(struct etcd *etcd, uint64_t lease, uint64_t *leadership, struct error *err)
{
    json_t *reply;
    int status = post(etcd, "lease/keepalive", json_pack("{so}", "ID", encode_number(lease)),
                      ETCD_READ_TIMEOUT, &reply, err);
    if (status)
        return status;
    const json_t *result = json_object_get(reply, "result");
    if (get_number(result, "ID") != lease)
        status = error_set(err, EAGAIN, "etcd did not renew the lease");
    else if (!get_number(result, "TTL"))
        status = error_set(err, ENOENT, "the lease has expired");
    else
        *leadership = get_leadership(result);
    json_decref(reply);
    return status;
}

int etcd_lease_revoke(struct etcd *etcd, uint64_t lease, struct error *err)
{
    json_t *reply = NULL;
    int status = post(etcd, "lease/revoke", json_pack("{so}", "ID", encode_number(lease)), ETCD_READ_TIMEOUT,
                      &reply, err);
    json_decref(reply);
    return status;
}

/* Keys and values that are not ours are passed over. */
static void add_entry(json_t *entries, const json_t *pair, size_t prefix_length)
{
    size_t key_length, value_length;
    char *key = (char *)base64_decode(json_object_get(pair, "key"), &key_length);
    char *text = (char *)base64_decode(json_object_get(pair, "value"), &value_length);
    json_t *value =
        key && key_length > prefix_length && text ? json_loadb(text, value_length, 0, NULL) : NULL;
    if (value)
        json_object_set_new(entries, key + prefix_length,
                            json_pack("{so sI sI sI}", "value", value, "lease",
                                      (json_int_t)get_number(pair, "lease"), "created",
                                      (json_int_t)get_number(pair, "create_revision"), "modified",
                                      (json_int_t)get_number(pair, "mod_revision")));
    free(key);
    free(text);
}

static int read_range(struct etcd *etcd, const char *prefix, bool count_only, json_t **reply,
                      struct error *err)
{
    char end[ETCD_KEY_BYTES];
    text_copy(end, sizeof end, prefix);
    end[strlen(end) - 1]++;
    json_t *request = json_pack("{so so sb}", "key", encode_text(prefix), "range_end", encode_text(end),
                                "count_only", count_only);
    return post(etcd, "kv/range", request, count_only ? ETCD_READ_TIMEOUT : ETCD_CHANGE_TIMEOUT, reply, err);
}

int etcd_list(struct etcd *etcd, const char *prefix, uint64_t *revision, json_t **entries, struct error *err)
{
    json_t *reply;
    *entries = NULL;
    int status = read_range(etcd, prefix, true, &reply, err);
    if (status)
        return status;
    etcd->leadership = get_leadership(reply);
    bool unchanged = get_revision(reply) == *revision;
    json_decref(reply);
    if (unchanged || (status = read_range(etcd, prefix, false, &reply, err)))
        return status;
    const json_t *pairs = json_object_get(reply, "kvs");
    *entries = json_object();
    for (size_t i = 0; i < json_array_size(pairs); i++)
        add_entry(*entries, json_array_get(pairs, i), strlen(prefix));
    *revision = get_revision(reply);
    json_decref(reply);
    return 0;
}

static void append(json_t **array, json_t *item)
{
    if (!*array)
        *array = json_array();
    REQUIRE(json_array_append_new(*array, item) == 0);
}

static json_t *comparison(const char *key, const char *target, const char *field, uint64_t revision)
{
    return json_pack("{so ss ss so}", "key", encode_text(key), "target", target, "result", "EQUAL", field,
                     encode_number(revision));
}

void etcd_if_created(struct etcd_transaction *transaction, const char *key, uint64_t revision)
{
    append(&transaction->conditions, comparison(key, "CREATE", "create_revision", revision));
}

void etcd_if_modified(struct etcd_transaction *transaction, const char *key, uint64_t revision)
{
    append(&transaction->conditions, comparison(key, "MOD", "mod_revision", revision));
}

void etcd_put(struct etcd_transaction *transaction, const char *key, const json_t *value, uint64_t lease)
{
    char *text = json_dumps(value, JSON_COMPACT);
    REQUIRE(text);
    append(&transaction->changes, json_pack("{s{so so so}}", "request_put", "key", encode_text(key), "value",
                                            encode_text(text), "lease", encode_number(lease)));
    free(text);
}

void etcd_delete(struct etcd_transaction *transaction, const char *key)
{
    append(&transaction->changes, json_pack("{s{so}}", "request_delete_range", "key", encode_text(key)));
}

int etcd_commit(struct etcd *etcd, struct etcd_transaction *transaction, uint64_t *revision,
                struct error *err)
{
    json_t *request =
               json_pack("{so* so}", "compare", transaction->conditions, "success", transaction->changes),
           *reply;
    *transaction = (struct etcd_transaction){0};
    int status = post(etcd, "kv/txn", request, ETCD_CHANGE_TIMEOUT, &reply, err);
    if (status)
        return status;
    if (!json_is_true(json_object_get(reply, "succeeded")))
        status = error_set(err, ESTALE, "another gateway changed it first");
    else if (revision)
        *revision = get_revision(reply);
    json_decref(reply);
    return status;
}
