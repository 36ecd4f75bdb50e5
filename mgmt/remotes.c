/* Routes about remotes: the other sites that this gateway, or its cluster, replicates to. */
#include "mgmt/handlers.h"
#include "mgmt/replication/link.h"

#include <arpa/inet.h>
#include <ctype.h>
#include <curl/curl.h>
#include <openssl/err.h>
#include <openssl/pem.h>

/* With these, the keyring fits a file of the state directory. */
#define REMOTES_MAX 24
#define URL_LENGTH_MAX 255
#define AUTHORITY_BYTES_MAX (24 * KIB)

static json_t *remote_json(const char *name, const json_t *entry)
{
    json_t *object = json_pack("{ss}", "name", name);
    json_array_extend(set_array(object, "urls"), json_object_get(entry, "urls"));
    set_flag(object, "own_authority", json_object_get(entry, "ca"));
    return object;
}

int list_remotes(struct api_call *call)
{
    return call_list_keyring(call, KEYRING_REMOTES, remote_json);
}

/* With a NULL `text`, whether the URL has that part at all. */
static bool part_is(CURLU *url, CURLUPart part, const char *text)
{
    char *value = NULL;
    bool same = curl_url_get(url, part, &value, 0) == CURLUE_OK && (!text || strcmp(value, text) == 0);
    curl_free(value);
    return same;
}

static bool is_loopback(CURLU *url)
{
    char *host = NULL;
    struct in_addr address;
    bool in_range = curl_url_get(url, CURLUPART_HOST, &host, 0) == CURLUE_OK &&
                    inet_pton(AF_INET, host, &address) == 1 && ntohl(address.s_addr) >> 24 == IN_LOOPBACKNET;
    curl_free(host);
    return in_range || part_is(url, CURLUPART_HOST, "[::1]") || part_is(url, CURLUPART_HOST, "localhost");
}

/* The errors do not repeat the URL, since someone may have put a secret into it. */
static int check_url(const char *text, struct error *err)
{
    CURLU *url = curl_url();
    REQUIRE(url);
    bool parsed = strlen(text) <= URL_LENGTH_MAX && curl_url_set(url, CURLUPART_URL, text, 0) == CURLUE_OK;
    bool secure = part_is(url, CURLUPART_SCHEME, "https"), plain = part_is(url, CURLUPART_SCHEME, "http");
    bool has_extras = strpbrk(text, "@?#");
    int status = 0;
    if (!parsed || has_extras || !(secure || plain)) {
        status = error_set(err, EINVAL,
                           "a remote's URL has the form https://HOST:PORT, without a user or a query");
    } else if (plain && !is_loopback(url)) {
        status = error_set(err, EINVAL, "a remote that is not on loopback needs https");
        error_next(err, "start its reod with --tls-cert and --tls-key");
    }
    curl_url_cleanup(url);
    return status;
}

static int check_authority(const char *text, struct error *err)
{
    if (strlen(text) > AUTHORITY_BYTES_MAX || strstr(text, "PRIVATE KEY")) {
        error_format(err, EINVAL, "the authority's file is larger than 24 KiB, or holds a private key");
        error_next(err, "give just the certificate that signed the remote's; a public authority needs none");
        return EINVAL;
    }
    BIO *bytes = BIO_new_mem_buf(text, -1);
    REQUIRE(bytes);
    X509 *certificate = PEM_read_bio_X509(bytes, NULL, NULL, "");
    int status =
        certificate ? 0 : error_set(err, EINVAL, "the authority's file holds no certificate in PEM form");
    X509_free(certificate);
    BIO_free(bytes);
    ERR_clear_error();
    return status;
}

static int seal_token(struct api_call *call, json_t *entry)
{
    char copy[2 * KEYRING_SECRET_BYTES];
    text_copy(copy, sizeof copy, field_text(call->arguments, "token"));
    const char *token = text_trim(copy);
    bool is_word = *token && strlen(token) < KEYRING_SECRET_BYTES;
    for (const char *byte = token; *byte; byte++)
        is_word &= isgraph((unsigned char)*byte) != 0;
    if (!is_word) {
        error_format(call->err, EINVAL, "the remote's token must be one word of at most %d characters",
                     KEYRING_SECRET_BYTES - 1);
        error_next(call->err, "at the remote: reoctl token create NAME --role receive >FILE");
        return EINVAL;
    }
    json_object_set_new(entry, "token", call->host->keyring->seal(call->host->keyring, token));
    return 0;
}

static int read_remote(struct api_call *call, json_t *entry)
{
    json_t *urls = json_object_get(call->arguments, "urls");
    const char *authority = field_text_or_null(call->arguments, "ca");
    int status = 0;
    if (!json_array_size(urls) || json_array_size(urls) > REMOTE_URLS_MAX)
        return error_set(call->err, EINVAL, "a remote has from 1 to %d URLs", REMOTE_URLS_MAX);
    for (size_t i = 0; !status && i < json_array_size(urls); i++)
        status = check_url(item_text(urls, i), call->err);
    json_object_set(entry, "urls", urls);
    if (!status && authority && !(status = check_authority(authority, call->err)))
        set_text(entry, "ca", authority);
    return status ? status : seal_token(call, entry);
}

static int refuse_taken(const char *name, struct error *err)
{
    error_format(err, EEXIST, "a remote named %s already exists", name);
    error_next(err, "to give it other URLs or another token, repeat with --force");
    return EEXIST;
}

static int check_room(struct api_call *call, const char *name, bool replace)
{
    struct keyring *keyring = call->host->keyring;
    int status = keyring->refresh(keyring, call->err);
    const json_t *remotes = keyring->entries(keyring, KEYRING_REMOTES);
    if (status)
        return status;
    if (json_object_get(remotes, name))
        return replace ? 0 : refuse_taken(name, call->err);
    return json_object_size(remotes) < REMOTES_MAX
               ? 0
               : error_set(call->err, EINVAL, "there are %d remotes, which is the most", REMOTES_MAX);
}

static int greet(struct api_call *call, const char *name, const json_t *entry)
{
    const struct api_host *host = call->host;
    struct remote_link *link;
    int status =
        link_open_entry(host->remote_workers, host->sched, host->keyring, name, entry, &link, call->err);
    if (status)
        return status;
    status = link_greet(link, "", "", NULL, call->err);
    link_close(link);
    if (status == EACCES)
        error_next(call->err, "at the remote: reoctl token create NAME --role receive >FILE");
    return status;
}

static int store_remote(struct api_call *call, const char *name)
{
    struct keyring *keyring = call->host->keyring;
    bool force = field_flag(call->arguments, "force");
    json_t *entry = json_object();
    int status = name_check("remote", name, call->err);
    status = status ? status : read_remote(call, entry);
    status = status ? status : check_room(call, name, force);
    status = status || force ? status : greet(call, name, entry);
    if (!status &&
        (status = keyring->change(keyring, KEYRING_REMOTES, name, entry, force, call->err)) == EEXIST)
        refuse_taken(name, call->err);
    call->reply = remote_json(name, entry);
    call_created(call, true);
    json_decref(entry);
    return status;
}

int add_remote(struct api_call *call)
{
    const char *name = field_text(call->arguments, "name");
    int status = call->request->forwarded ? 0 : store_remote(call, name);
    if (!status)
        call_spread_change(call, json_format("remote %s added", name));
    return status;
}

static int check_unused(struct api_call *call, const char *name)
{
    struct api_request request = {
        .method = "GET", .target = "/v1/replications", .caller = call->request->caller};
    struct api_reply reply;
    api_dispatch(call->api, &request, &reply);
    const json_t *replications = json_object_get(reply.body, "replications");
    int status = 0;
    for (size_t i = 0; !status && i < json_array_size(replications); i++) {
        const char *volume = field_text(json_array_get(replications, i), "volume");
        if (!field_is(json_array_get(replications, i), "remote", name))
            continue;
        status = error_set(call->err, EBUSY, "%s is replicated to %s", volume, name);
        error_next(call->err,
                   "reoctl replication delete %s; or to change the remote, reoctl remote add --force",
                   volume);
    }
    json_decref(reply.body);
    return status;
}

int remove_remote(struct api_call *call)
{
    const char *name = field_text(call->path, "remote");
    int status = 0;
    if (!call->request->forwarded && !(status = check_unused(call, name)))
        status = call_remove_from_keyring(call, KEYRING_REMOTES, "remote", name);
    if (!status)
        call_spread_change(call, json_format("remote %s removed", name));
    return status;
}
