#include "mgmt/common/api_client.h"

#include "mgmt/common/errors.h"
#include "mgmt/common/state_dir.h"
#include "mgmt/common/text.h"
#include "reo/base/array.h"

#include <curl/curl.h>
#include <stdarg.h>
#include <unistd.h>

#define CONNECT_SECONDS 10L
#define LOOK_SECONDS 30L
#define WORK_SECONDS 900L
#define LIST_PAGE_ITEMS 1000
#define RECEIVE_BUFFER_BYTES (512L * 1024)

struct api_client {
    CURL *curl;
    struct curl_slist *headers, *bytes_headers; /* by what the body is */
    char *url;
    char state_dir[PATH_MAX]; /* if the key is checked against it */
    bool remote;
    size_t reply_bytes_max;
    long patience; /* in seconds; 0 if it depends on the call */
};

/* An administrator who has no reod of their own means the system's. */
static const char *find_state_dir(const char *given, char directory[PATH_MAX])
{
    if (given)
        return given;
    state_dir_default(directory);
    bool system =
        !getenv("REO_STATE_DIR") && access(directory, F_OK) != 0 && access(SYSTEM_STATE_DIR, F_OK) == 0;
    return system ? SYSTEM_STATE_DIR : directory;
}

static int read_state(const char *directory, const char *name, char **word, struct error *err)
{
    char path[PATH_MAX];
    int status = word_file_read(path_join(path, directory, name), word, err);
    if (status == ENOENT)
        error_next(err, "start reod, or say where it is with --state-dir, or with --api and --token-file");
    else if (status == EACCES)
        error_next(err, "run this as reod's user or as root, or use --api and --token-file");
    return status;
}

static struct curl_slist *headers_with(const char *content_type)
{
    struct curl_slist *headers = curl_slist_append(NULL, content_type);
    REQUIRE(headers && curl_slist_append(headers, "Expect:"));
    return headers;
}

static struct api_client *client_new(void)
{
    struct api_client *client = must_alloc(sizeof *client);
    client->curl = curl_easy_init();
    REQUIRE(client->curl);
    client->reply_bytes_max = SIZE_MAX;
    client->headers = headers_with("Content-Type: application/json");
    client->bytes_headers = headers_with("Content-Type: application/octet-stream");
    curl_easy_setopt(client->curl, CURLOPT_NOSIGNAL, 1L); /* each thread may have a client */
    curl_easy_setopt(client->curl, CURLOPT_BUFFERSIZE, RECEIVE_BUFFER_BYTES);
    curl_easy_setopt(client->curl, CURLOPT_HTTPAUTH, CURLAUTH_BEARER);
    curl_easy_setopt(client->curl, CURLOPT_PROTOCOLS_STR, "http,https");
    curl_easy_setopt(client->curl, CURLOPT_NOPROXY, "*"); /* a proxy would see the token */
    curl_easy_setopt(client->curl, CURLOPT_PATH_AS_IS, 1L);
    curl_easy_setopt(client->curl, CURLOPT_CONNECTTIMEOUT, CONNECT_SECONDS);
    return client;
}

static void set_url(struct api_client *client, const char *url)
{
    client->url = strdup(url);
    REQUIRE(client->url);
    for (size_t end = strlen(client->url); end && client->url[end - 1] == '/'; end--)
        client->url[end - 1] = 0;
}

static bool read_pin(struct api_client *client, const char *directory)
{
    char *pin;
    if (read_state(directory, STATE_API_PIN, &pin, NULL) != 0)
        return false;
    curl_easy_setopt(client->curl, CURLOPT_PINNEDPUBLICKEY, pin);
    free(pin);
    return true;
}

/* reod may have taken a new certificate meanwhile. Nothing has been sent if the key did not match. */
static CURLcode send_and_receive(struct api_client *client)
{
    CURLcode code = curl_easy_perform(client->curl);
    bool again = code == CURLE_SSL_PINNEDPUBKEYNOTMATCH && read_pin(client, client->state_dir);
    return again ? curl_easy_perform(client->curl) : code;
}

static int read_address(struct api_client *client, const struct api_address *address, const char *directory,
                        struct error *err)
{
    if (address->ca_file)
        curl_easy_setopt(client->curl, CURLOPT_CAINFO, address->ca_file);
    if (address->url) {
        set_url(client, address->url);
        return 0;
    }
    if (read_pin(client, directory)) {
        text_copy(client->state_dir, sizeof client->state_dir, directory);
        curl_easy_setopt(client->curl, CURLOPT_SSL_VERIFYPEER, 0L);
        curl_easy_setopt(client->curl, CURLOPT_SSL_VERIFYHOST, 0L);
    }
    return read_state(directory, STATE_API_URL, &client->url, err);
}

int api_open(const struct api_address *address, struct api_client **result, struct error *err)
{
    char buffer[PATH_MAX], *token;
    const char *directory = find_state_dir(address->state_dir, buffer);
    struct api_client *client = client_new();
    int status = read_address(client, address, directory, err);
    if (!status)
        status = address->token_file ? word_file_read(address->token_file, &token, err)
                                     : read_state(directory, STATE_TOKEN, &token, err);
    if (status) {
        api_close(client);
        return status;
    }
    curl_easy_setopt(client->curl, CURLOPT_XOAUTH2_BEARER, token);
    free(token);
    *result = client;
    return 0;
}

static int is_cancelled(void *cancelled, curl_off_t to_get, curl_off_t got, curl_off_t to_send,
                        curl_off_t sent)
{
    (void)to_get, (void)got, (void)to_send, (void)sent;
    return *(const atomic_bool *)cancelled;
}

struct api_client *api_open_remote(const struct api_remote *remote)
{
    struct api_client *client = client_new();
    client->remote = true;
    client->reply_bytes_max = remote->reply_bytes_max;
    set_url(client, remote->url);
    curl_easy_setopt(client->curl, CURLOPT_XOAUTH2_BEARER, remote->token);
    curl_easy_setopt(client->curl, CURLOPT_BUFFERSIZE, (long)CURL_MAX_WRITE_SIZE);
    curl_easy_setopt(client->curl, CURLOPT_XFERINFOFUNCTION, is_cancelled);
    curl_easy_setopt(client->curl, CURLOPT_XFERINFODATA, remote->cancelled);
    curl_easy_setopt(client->curl, CURLOPT_NOPROGRESS, 0L);
    if (remote->authority) {
        struct curl_blob pem = {(void *)remote->authority, strlen(remote->authority), CURL_BLOB_COPY};
        curl_easy_setopt(client->curl, CURLOPT_CAINFO_BLOB, &pem);
        curl_easy_setopt(client->curl, CURLOPT_CAINFO, NULL);
        curl_easy_setopt(client->curl, CURLOPT_CAPATH, NULL);
    }
    return client;
}

void api_set_patience(struct api_client *client, unsigned seconds)
{
    client->patience = seconds;
}

void api_close(struct api_client *client)
{
    curl_easy_cleanup(client->curl);
    curl_slist_free_all(client->headers);
    curl_slist_free_all(client->bytes_headers);
    free(client->url);
    free(client);
}

static void print_encoded(FILE *out, const char *text)
{
    char *encoded = curl_easy_escape(NULL, text, 0);
    REQUIRE(encoded);
    fputs(encoded, out);
    curl_free(encoded);
}

static char *expand_path(const struct api_client *client, const char *path, va_list parts)
{
    char *url;
    size_t length;
    FILE *out = open_memstream(&url, &length);
    REQUIRE(out);
    fputs(client->url, out);
    for (const char *hole; (hole = strstr(path, "{}")); path = hole + 2) {
        fwrite(path, 1, hole - path, out);
        print_encoded(out, va_arg(parts, const char *));
    }
    fputs(path, out);
    REQUIRE(fclose(out) == 0);
    return url;
}

static void print_pair(FILE *out, char separator, const char *name, const json_t *value)
{
    fprintf(out, "%c%s=", separator, name);
    if (json_is_string(value))
        print_encoded(out, json_string_value(value));
    else
        json_dumpf(value, out, JSON_ENCODE_ANY);
}

static char *add_query(const char *base, json_t *arguments)
{
    char *url, separator = '?';
    size_t length;
    FILE *out = open_memstream(&url, &length);
    REQUIRE(out);
    fputs(base, out);
    const char *name;
    json_t *value;
    json_object_foreach (arguments, name, value) {
        size_t count = json_is_array(value) ? json_array_size(value) : 1; /* a list repeats its name */
        for (size_t i = 0; i < count; i++) {
            print_pair(out, separator, name, json_is_array(value) ? json_array_get(value, i) : value);
            separator = '&';
        }
    }
    REQUIRE(fclose(out) == 0);
    return url;
}

static int explain_failure(const struct api_client *client, CURLcode code, const char *detail,
                           struct error *err)
{
    error_format(err, ECONNREFUSED, "no answer from reod at %s: %s", client->url,
                 *detail ? detail : curl_easy_strerror(code));
    if (code == CURLE_PEER_FAILED_VERIFICATION)
        error_next(err, "give the authority that signed its certificate with %s",
                   client->remote ? "reoctl remote add --remote-ca-file" : "--ca-file");
    else
        error_next(err, "check that reod is running, and that this is its address");
    return ECONNREFUSED;
}

static int read_reply(const struct api_client *client, const char *text, size_t length, json_t **reply,
                      struct error *err)
{
    long http_status = 0;
    curl_easy_getinfo(client->curl, CURLINFO_RESPONSE_CODE, &http_status);
    *reply = json_loadb(text, length, 0, NULL);
    if (http_status / 100 != 2)
        return error_from_json(*reply, http_status, err);
    return json_is_object(*reply)
               ? 0
               : error_set(err, EPROTO, "%s did not answer in JSON; is it reod?", client->url);
}

struct payload {
    uint8_t *bytes;
    size_t length, capacity;
    size_t length_max; /* the capacity, if the bytes are the caller's */
};

static size_t take_bytes(char *bytes, size_t size, size_t count, void *argument)
{
    struct payload *answer = argument;
    size_t length = answer->length + size * count;
    if (length > answer->length_max)
        return 0;
    answer->bytes = array_reserve(answer->bytes, length, &answer->capacity, 1);
    memcpy(answer->bytes + answer->length, bytes, size * count);
    answer->length = length;
    return size * count;
}

static int perform(struct api_client *client, const char *method, const char *url, long seconds,
                   struct payload *answer, struct error *err)
{
    char detail[CURL_ERROR_SIZE] = "";
    curl_easy_setopt(client->curl, CURLOPT_CUSTOMREQUEST, method);
    curl_easy_setopt(client->curl, CURLOPT_URL, url);
    curl_easy_setopt(client->curl, CURLOPT_TIMEOUT, client->patience ? client->patience : seconds);
    curl_easy_setopt(client->curl, CURLOPT_WRITEFUNCTION, take_bytes);
    curl_easy_setopt(client->curl, CURLOPT_WRITEDATA, answer);
    curl_easy_setopt(client->curl, CURLOPT_ERRORBUFFER, detail);
    CURLcode code = send_and_receive(client);
    curl_easy_setopt(client->curl, CURLOPT_ERRORBUFFER, NULL);
    return code ? explain_failure(client, code, detail, err) : 0;
}

/* NULL for none. */
static void set_body(struct api_client *client, struct curl_slist *headers, const void *body, size_t length)
{
    curl_easy_setopt(client->curl, CURLOPT_HTTPHEADER, headers);
    curl_easy_setopt(client->curl, CURLOPT_POSTFIELDSIZE, (long)length);
    curl_easy_setopt(client->curl, CURLOPT_POSTFIELDS, body);
    if (!body)
        curl_easy_setopt(client->curl, CURLOPT_HTTPGET, 1L);
}

static int ask_for_json(struct api_client *client, const char *method, const char *url, long seconds,
                        json_t **reply, struct error *err)
{
    struct payload answer = {.length_max = client->reply_bytes_max};
    *reply = NULL;
    int status = perform(client, method, url, seconds, &answer, err);
    if (!status)
        status = read_reply(client, answer.bytes ? (char *)answer.bytes : "", answer.length, reply, err);
    free(answer.bytes);
    return status;
}

static int exchange(struct api_client *client, const char *method, const char *base, json_t *arguments,
                    json_t **reply, struct error *err)
{
    bool get = strcmp(method, "GET") == 0, has_body = !get && strcmp(method, "DELETE") != 0;
    /* A look at one thing is quick, so that a monitor soon learns of a frozen reod. */
    bool quick = get && !field_flag(arguments, "space") && !json_object_get(arguments, "limit");
    char *url = add_query(base, has_body ? NULL : arguments);
    char *text = has_body && arguments ? json_dumps(arguments, JSON_COMPACT) : NULL;
    const char *body = text || !has_body ? text : "{}";
    set_body(client, client->headers, body, body ? strlen(body) : 0);
    long seconds = (quick ? LOOK_SECONDS : WORK_SECONDS) + (long)field_number(arguments, "space_seconds");
    int status = ask_for_json(client, method, url, seconds, reply, err);
    free(text);
    free(url);
    return status;
}

int api_call(struct api_client *client, const char *method, json_t *arguments, json_t **reply,
             struct error *err, const char *path, ...)
{
    va_list parts;
    va_start(parts, path);
    char *url = expand_path(client, path, parts);
    va_end(parts);
    json_t *answer;
    int status = exchange(client, method, url, arguments, &answer, err);
    free(url);
    json_decref(arguments);
    if (reply)
        *reply = answer;
    else
        json_decref(answer);
    return status;
}

int api_get_bytes(struct api_client *client, json_t *arguments, uint8_t *bytes, size_t *length,
                  struct error *err, const char *path, ...)
{
    va_list parts;
    va_start(parts, path);
    char *base = expand_path(client, path, parts), *url = add_query(base, arguments);
    va_end(parts);
    struct payload answer = {.bytes = bytes, .capacity = *length, .length_max = *length};
    long http_status = 0;
    json_t *refusal = NULL;
    set_body(client, client->headers, NULL, 0);
    int status = perform(client, "GET", url, WORK_SECONDS, &answer, err);
    curl_easy_getinfo(client->curl, CURLINFO_RESPONSE_CODE, &http_status);
    if (!status && http_status / 100 != 2)
        status = read_reply(client, (char *)bytes, answer.length, &refusal, err);
    *length = answer.length;
    json_decref(refusal);
    json_decref(arguments);
    free(base);
    free(url);
    return status;
}

int api_post_bytes(struct api_client *client, const uint8_t *bytes, size_t length, json_t **reply,
                   struct error *err, const char *path, ...)
{
    va_list parts;
    va_start(parts, path);
    char *url = expand_path(client, path, parts);
    va_end(parts);
    set_body(client, client->bytes_headers, bytes, length);
    int status = ask_for_json(client, "POST", url, WORK_SECONDS, reply, err);
    free(url);
    return status;
}

int api_list(struct api_client *client, json_t *arguments, json_t **reply, struct error *err,
             const char *path, ...)
{
    va_list parts;
    va_start(parts, path);
    char *url = expand_path(client, path, parts);
    va_end(parts);
    json_t *items = json_array();
    arguments = arguments ? arguments : json_object();
    set_number(arguments, "limit", LIST_PAGE_ITEMS);
    int status;
    while (!(status = exchange(client, "GET", url, arguments, reply, err))) {
        json_array_extend(items, json_object_get(*reply, "items"));
        if (!field_text_or_null(*reply, "next")) {
            json_object_set(*reply, "items", items);
            break;
        }
        set_text(arguments, "cursor", field_text(*reply, "next"));
        json_decref(*reply);
    }
    json_decref(items);
    json_decref(arguments);
    free(url);
    return status;
}
