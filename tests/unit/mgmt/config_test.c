#include "server/reod/config.h"
#include "tests/unit/mgmt/rig.h"

static int read_with(const char *file, char *word, struct config *config, struct error *err)
{
    char *words[] = {"--config", (char *)rig_file(file, strlen(file)), word, NULL};
    return config_read(words, config, err);
}

TEST(the_command_line_replaces_what_the_file_says)
{
    struct config config;
    struct error err;
    const char *file =
        "iscsi = a:1\riscsi = b:2 # second\n\n  cache=1.5 GB\r\nno-tgtd = Yes\nkey-file = '/a #b' # c";
    MUST(read_with(file, NULL, &config, &err) == 0);
    CU_ASSERT(config.portal_count == 2 && config.cache_bytes == 1536 * MIB && config.no_tgtd);
    CU_ASSERT_STRING_EQUAL(config.portals[1], "b:2");
    CU_ASSERT_STRING_EQUAL(config.key_file, "/a #b");
    CU_ASSERT_STRING_EQUAL(config.api, "127.0.0.1:7360");
    config_free(&config);
    MUST(read_with(file, "--iscsi=c:3", &config, &err) == 0);
    CU_ASSERT_EQUAL(config.portal_count, 1);
    CU_ASSERT_STRING_EQUAL(config.portals[0], "c:3");
    config_free(&config);
    MUST(read_with("threads = 7", "--threads=0", &config, &err) == 0);
    CU_ASSERT_EQUAL(config.threads, 0);
    config_free(&config);
}

TEST(no_break_spaces_are_blanks)
{
    struct config config;
    struct error err = {0};
    MUST(read_with("state-dir\u00a0=\u00a0/srv/voil\u00e0\u00a0", NULL, &config, &err) == 0);
    CU_ASSERT_STRING_EQUAL(config.state_dir, "/srv/voil\u00e0");
    config_free(&config);
}

TEST(each_mistake_is_named)
{
    static const char *const mistakes[][2] = {
        {"\r\n\r\ncolour = red", "line 3: unknown key \"colour\""},
        {"config = other", "unknown key \"config\""},
        {"cache 1G", "NAME = VALUE"},
        {"cache = # none", "cache needs a value"},
        {"iscsi = \"a:1\", \"b:2\"", "more follows the quotes"},
        {"cache = lots", "\"lots\" is not a size"},
        {"cache = 1K", "16M or more"},
        {"threads = -1", "from 0 to 64, not \"-1\""},
        {"threads = 65", "from 0 to 64"},
        {"threads = 2 or so", "from 0 to 64"},
        {"api = a:1\napi = b:2", "api is set twice"},
        {"api-no-tls = maybe", "on or off"},
        {"tls-cert = a", "--tls-key"},
        {"etcd = http://a", "--name"},
        {"etcd-user = reo", "--etcd-password-file go together"},
        {"etcd-user = reo\netcd-password-file = a", "need --etcd"},
    };
    for (size_t i = 0; i < COUNT_OF(mistakes); i++) {
        struct config config;
        struct error err = {0};
        CU_ASSERT_EQUAL(read_with(mistakes[i][0], NULL, &config, &err), EINVAL);
        CU_ASSERT(strstr(err.message, mistakes[i][1]) != NULL);
        config_free(&config);
    }
}
