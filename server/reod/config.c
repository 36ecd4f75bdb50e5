#include "server/reod/config.h"

#include "mgmt/common/json.h"
#include "mgmt/common/state_dir.h"
#include "mgmt/common/text.h"
#include "reo/base/units.h"

#include <sched.h>
#include <strings.h>

#define CONFIG_FILE_BYTES_MAX (64 * KIB)
#define THREADS_MAX 64
#define THREADS_DEFAULT_MAX 4

static const struct option {
    const char *name, *value, *help; /* a switch has no `value` */
    bool repeats, command_line_only;
} options[] = {
    // clang-format off
    {"state-dir", "DIR", .help = "tokens, secrets and where the pools are (default: $REO_STATE_DIR, else\n"
                         SYSTEM_STATE_DIR " for root and ~/.local/state/reo for others)"},
    {"iscsi", "ADDR:PORT", "a portal; may be repeated (default: 127.0.0.1:3260)", .repeats = true},
    {"nbd", "ADDR:PORT|unix:PATH", "serve NBD there; may be repeated (default: nowhere)", .repeats = true},
    {"api", "ADDR:PORT", .help = "the API and the web page (default: 127.0.0.1:7360)\n"
                         "In all three, port 0 picks a free port and keeps it across restarts."},
    {"tls-cert", "FILE", .help = "serve the API over TLS with this certificate"},
    {"tls-key", "FILE", .help = "and its key"},
    {"api-no-tls", .help = "allow plain HTTP off loopback"},
    {"nbd-tls-cert", "FILE", .help = "offer NBD clients TLS with this certificate (default: the API's)"},
    {"nbd-tls-key", "FILE", .help = "and its key"},
    {"nbd-require-tls", .help = "refuse NBD clients that do not use TLS"},
    {"nbd-tls-ca", "FILE", .help = "and those without a certificate from this authority"},
    {"cache", "SIZE", .help = "memory for data and metadata, shared among the pools (default: 256M)"},
    {"threads", "N", .help = "further threads for the hashing and XOR of bulk work; may be 0\n"
                     "(default: one less than the cores, and 4 at most)"},
    {"alert-command", "PROG", .help = "run as PROG KIND POOL TEXT on each problem, a failover or a\n"
                              "finished job"},
    {"key-file", "FILE", .help = "the secret of remote members and clusters"},
    {"etcd", "URL[,URL...]", .help = "share pools with other gateways; needs --name and --key-file"},
    {"name", "NAME", .help = "of this gateway (default outside a cluster: the host name)"},
    {"cluster-listen", "ADDR:PORT", .help = "where the other gateways reach this one"},
    {"etcd-ca", "FILE", .help = "the authority that signed etcd's certificate"},
    {"etcd-cert", "FILE", .help = "a client certificate for etcd"},
    {"etcd-key", "FILE", .help = "and its key"},
    {"etcd-user", "NAME", .help = "for an etcd that has users"},
    {"etcd-password-file", "FILE", .help = "and the file with its password"},
    {"no-batching", .help = "leave tgtd to send one packet for each reply"},
    {"no-tgtd", .help = "start no tgtd: a system one serves the exports"},
    {"config", "FILE", "any of the above, as lines of NAME = VALUE", .command_line_only = true},
    {"help", .help = "show this", .command_line_only = true},
    {"version", .help = "show the version", .command_line_only = true},
    // clang-format on
};

void config_print_help(FILE *out)
{
    fputs("Usage: reod [OPTION]...\nServes pools of disks over iSCSI and NBD. Manage it with reoctl.\n\n",
          out);
    for (const struct option *option = options; option < options + COUNT_OF(options); option++) {
        int column = fprintf(out, "  --%s %s", option->name, option->value ? option->value : "");
        for (const char *line = option->help; *line; column = 0) {
            int length = (int)strcspn(line, "\n");
            fprintf(out, "%*s%.*s\n", 30 - column, "", length, line);
            line += length + (line[length] != 0);
        }
    }
}

static const struct option *find_option(const char *name, bool in_file, struct error *err)
{
    struct suggestion suggestion = {.typed = name};
    const char *dashes = in_file ? "" : "--";
    for (const struct option *option = options; option < options + COUNT_OF(options); option++) {
        if (in_file && option->command_line_only)
            continue;
        if (strcmp(option->name, name) == 0)
            return option;
        suggestion_offer(&suggestion, option->name);
    }
    error_format(err, EINVAL, "unknown %s \"%s%.64s\"", in_file ? "key" : "option", dashes, name);
    if (suggestion.best)
        error_next(err, "did you mean %s%s?", dashes, suggestion.best);
    else
        error_next(err, "see reod --help");
    return NULL;
}

static int switch_parse(const char *text, bool *on)
{
    static const char *const words[] = {"off", "on", "false", "true", "no", "yes", "0", "1"};
    for (size_t i = 0; i < COUNT_OF(words); i++) {
        if (strcasecmp(text, words[i]) == 0) {
            *on = i % 2;
            return 0;
        }
    }
    return EINVAL;
}

/* Paths need not be UTF-8. `text` is NULL if no value was given. */
static int store(json_t *values, const struct option *option, const char *text, struct error *err)
{
    bool on = true;
    if (option->value && (!text || !*text))
        return error_set(err, EINVAL, "%s needs a value: %s", option->name, option->value);
    if (!option->value && text && switch_parse(text, &on) != 0)
        return error_set(err, EINVAL, "%s is on or off, not \"%.64s\"", option->name, text);
    json_t *value = option->value ? json_string_nocheck(text) : json_boolean(on);
    json_t *earlier = json_object_get(values, option->name);
    if (option->repeats)
        json_array_append_new(earlier ? earlier : set_array(values, option->name), value);
    else
        json_object_set_new(values, option->name, value);
    return 0;
}

static int read_command_line(char **words, json_t *values, struct error *err)
{
    for (int status = 0; *words; words++) {
        const char *word = strcmp(*words, "-h") == 0 ? "--help" : *words;
        if (strncmp(word, "--", 2) != 0)
            return error_set(err, EINVAL, "unexpected \"%.64s\"; see reod --help", word);
        char name[80];
        size_t length = strcspn(word + 2, "=");
        text_copy(name, min_u64(sizeof name, length + 1), word + 2);
        const struct option *option = find_option(name, false, err);
        if (!option)
            return EINVAL;
        const char *value = word[2 + length] ? word + 3 + length : NULL;
        if (!value && option->value && words[1])
            value = *++words;
        if ((status = store(values, option, value, err)))
            return status;
    }
    return 0;
}

/* Drops quotes around the value, and a comment after it. NULL if anything else follows the quotes. */
static char *bare_value(char *text)
{
    text = text_trim(text);
    char *end = *text == '"' || *text == '\'' ? strchr(text + 1, *text) : NULL;
    if (end) {
        const char *rest = text_trim(end + 1);
        *end = 0;
        return *rest && *rest != '#' ? NULL : text + 1;
    }
    for (end = text; *end && !(*end == '#' && (end == text || end[-1] == ' ' || end[-1] == '\t'));)
        end++;
    *end = 0;
    return text_trim(text);
}

static int read_line(char *line, json_t *values, struct error *err)
{
    line = text_trim(line);
    if (!*line || *line == '#')
        return 0;
    char *equals = strchr(line, '=');
    if (!equals)
        return error_set(err, EINVAL, "\"%.64s\" is not of the form NAME = VALUE", line);
    *equals = 0;
    const struct option *option = find_option(text_trim(line), true, err);
    if (!option)
        return EINVAL;
    if (!option->repeats && json_object_get(values, option->name))
        return error_set(err, EINVAL, "%s is set twice", option->name);
    const char *value = bare_value(equals + 1);
    if (!value)
        return error_set(err, EINVAL, "%s takes one value on a line, and more follows the quotes",
                         option->name);
    return store(values, option, value, err);
}

static int read_file(const char *path, json_t *values, struct error *err)
{
    char *text;
    int status = text_file_read(path, CONFIG_FILE_BYTES_MAX, &text, err);
    if (status)
        return status;
    json_t *from_file = json_object();
    char *line = text;
    for (unsigned number = 1; !status && *line; number++) {
        char *end = line + strcspn(line, "\r\n"),
             *next = end + (*end != 0) + (*end == '\r' && end[1] == '\n');
        *end = 0;
        if ((status = read_line(line, from_file, err)))
            error_context(err, "%s, line %u", path, number);
        line = next;
    }
    json_object_update_missing(values, from_file);
    json_decref(from_file);
    free(text);
    return status;
}

static int check(const struct config *config, struct error *err)
{
    if (config->cache_bytes < CACHE_BYTES_MIN)
        return error_set(err, EINVAL, "the cache must be 16M or more");
    if (!config->tls_cert != !config->tls_key)
        return error_set(err, EINVAL, "--tls-cert and --tls-key go together");
    if (!config->nbd_tls_cert != !config->nbd_tls_key)
        return error_set(err, EINVAL, "--nbd-tls-cert and --nbd-tls-key go together");
    if (config->nbd_requires_tls && !config->nbd_tls_cert)
        return error_set(err, EINVAL,
                         "requiring TLS for NBD needs a certificate: add --nbd-tls-cert and --nbd-tls-key");
    if (config->etcd && (!config->name || !config->key_file))
        return error_set(err, EINVAL, "--etcd needs --name and --key-file");
    if (!config->etcd_user != !config->etcd_password_file)
        return error_set(err, EINVAL, "--etcd-user and --etcd-password-file go together");
    bool has_etcd_options = config->etcd_ca || config->etcd_cert || config->etcd_key || config->etcd_user;
    if (!config->etcd && (has_etcd_options || config->cluster_listen))
        return error_set(err, EINVAL,
                         "--etcd-ca, --etcd-cert, --etcd-key, --etcd-user and --cluster-listen need --etcd");
    return config->name ? name_check("gateway", config->name, err) : 0;
}

static void add_defaults(json_t *values)
{
    char path[PATH_MAX];
    json_t *defaults = json_pack("{sos[s]ss}", "state-dir", json_string_nocheck(state_dir_default(path)),
                                 "iscsi", "127.0.0.1:3260", "api", "127.0.0.1:7360");
    json_object_update_missing(values, defaults);
    json_decref(defaults);
}

static unsigned default_threads(void)
{
    cpu_set_t cores;
    if (sched_getaffinity(0, sizeof cores, &cores) != 0) /* there are more than the set holds */
        return THREADS_DEFAULT_MAX;
    return (unsigned)min_u64((unsigned)CPU_COUNT(&cores) - 1, THREADS_DEFAULT_MAX);
}

static int threads_parse(const char *text, unsigned *threads, struct error *err)
{
    uint64_t number;
    if (!number_parse(text, &number) || number > THREADS_MAX)
        return error_set(err, EINVAL, "threads is a number from 0 to %d, not \"%.64s\"", THREADS_MAX, text);
    *threads = (unsigned)number;
    return 0;
}

static int fill_nbd(struct config *config, const json_t *values, struct error *err)
{
    const json_t *addresses = json_object_get(values, "nbd");
    bool own = json_object_get(values, "nbd-tls-cert") || json_object_get(values, "nbd-tls-key");
    config->nbd_tls_cert = own ? field_text_or_null(values, "nbd-tls-cert") : config->tls_cert;
    config->nbd_tls_key = own ? field_text_or_null(values, "nbd-tls-key") : config->tls_key;
    config->nbd_tls_ca = field_text_or_null(values, "nbd-tls-ca");
    config->nbd_requires_tls = field_flag(values, "nbd-require-tls") || config->nbd_tls_ca;
    if (json_array_size(addresses) > NBD_LISTENERS_MAX)
        return error_set(err, EINVAL, "there may be at most %d NBD addresses", NBD_LISTENERS_MAX);
    for (; config->nbd_address_count < json_array_size(addresses); config->nbd_address_count++)
        config->nbd_addresses[config->nbd_address_count] = item_text(addresses, config->nbd_address_count);
    return 0;
}

static int fill(struct config *config, json_t *values, struct error *err)
{
    *config = (struct config){
        .values = values,
        .state_dir = field_text(values, "state-dir"),
        .api = field_text(values, "api"),
        .name = field_text_or_null(values, "name"),
        .key_file = field_text_or_null(values, "key-file"),
        .alert_command = field_text_or_null(values, "alert-command"),
        .tls_cert = field_text_or_null(values, "tls-cert"),
        .tls_key = field_text_or_null(values, "tls-key"),
        .etcd = field_text_or_null(values, "etcd"),
        .etcd_ca = field_text_or_null(values, "etcd-ca"),
        .etcd_cert = field_text_or_null(values, "etcd-cert"),
        .etcd_key = field_text_or_null(values, "etcd-key"),
        .etcd_user = field_text_or_null(values, "etcd-user"),
        .etcd_password_file = field_text_or_null(values, "etcd-password-file"),
        .cluster_listen = field_text_or_null(values, "cluster-listen"),
        .cache_bytes = POOL_CACHE_BYTES_DEFAULT,
        .threads = default_threads(),
        .api_no_tls = field_flag(values, "api-no-tls"),
        .no_batching = field_flag(values, "no-batching"),
        .no_tgtd = field_flag(values, "no-tgtd"),
        .help = field_flag(values, "help"),
        .version = field_flag(values, "version"),
    };
    const json_t *portals = json_object_get(values, "iscsi");
    if (json_array_size(portals) > ISCSI_PORTALS_MAX)
        return error_set(err, EINVAL, "there may be at most %d portals", ISCSI_PORTALS_MAX);
    for (; config->portal_count < json_array_size(portals); config->portal_count++)
        config->portals[config->portal_count] = item_text(portals, config->portal_count);
    if (fill_nbd(config, values, err) != 0)
        return EINVAL;
    const char *threads = field_text_or_null(values, "threads");
    if (threads && threads_parse(threads, &config->threads, err) != 0)
        return EINVAL;
    const char *cache = field_text_or_null(values, "cache");
    int status = cache ? size_parse(cache, &config->cache_bytes, err) : 0;
    if (status)
        error_context(err, "cache");
    return status;
}

int config_read(char **words, struct config *config, struct error *err)
{
    json_t *values = json_object();
    *config = (struct config){.values = values};
    int status = read_command_line(words, values, err);
    if (!status && json_object_get(values, "config"))
        status = read_file(field_text(values, "config"), values, err);
    add_defaults(values);
    status = status ? status : fill(config, values, err);
    return status ? status : check(config, err);
}

void config_free(struct config *config)
{
    json_decref(config->values);
}
