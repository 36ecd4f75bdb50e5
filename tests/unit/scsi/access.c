#include "server/block/state.h"
#include "server/tgt/plugin/plugin.h"
#include "server/tgt/portal.h"
#include "tests/unit/unit.h"

#define ALICE "iqn.2026-01.test:alice"
#define ADDRESSES(...) \
    .allow = (const char *[]){__VA_ARGS__}, .allow_count = COUNT_OF(((const char *[]){__VA_ARGS__}))
#define NAME(name) .initiators = (const char *[]){name}, .initiator_count = 1

TEST(initiator_must_pass_every_kind_of_rule)
{
    struct access_rules access = {0};
    MUST(!access_apply(&access, &(struct access_change){ADDRESSES("10.1.2.3/16", "FD00::1", "0.0.0.1/32")},
                       NULL));
    CU_ASSERT(rules_have(&access.addresses, "10.1.0.0/16") && rules_have(&access.addresses, "0.0.0.1"));
    CU_ASSERT(access_admits(&access, "any", "10.1.255.9") && access_admits(&access, "any", "fd00::1"));
    CU_ASSERT(!access_admits(&access, "any", "10.2.0.1") && !access_admits(&access, "any", "a01::"));
    CU_ASSERT(!access_admits(&access, "any", ""));
    MUST(!access_apply(&access, &(struct access_change){NAME(ALICE)}, NULL));
    CU_ASSERT(access_admits(&access, ALICE, "10.1.0.1"));
    CU_ASSERT(!access_admits(&access, ALICE "2", "10.1.0.1") && !access_admits(&access, ALICE, "10.2.0.1"));
    access_free(&access);
}

TEST(bad_rules_are_named)
{
    const struct {
        struct access_change change;
        const char *says;
    } cases[] = {
        {{0}, "at least one access rule"},
        {{ADDRESSES("10.0.0.0/33")}, "10.0.0.0/33"},
        {{ADDRESSES("10.0.0.0/")}, "CIDR"},
        {{ADDRESSES("ALL")}, "ALL"},
        {{NAME("alice")}, "alice"},
        {{NAME("iqn.a,initiator-address=ALL")}, "initiator name"},
        {{.chap_user = "a,password=b", .chap_secret = "secret"}, "user name"},
        {{.chap_user = "alice"}, "needs a secret"},
        {{.chap_secret = "secret"}, "needs a user"},
        {{.chap_user = "alice", .chap_secret = "\r\n"}, "1 to 255"},
        {{.chap_user = "alice", .chap_secret = "tab\t\n"}, "tabs"},
        {{.chap_user = "alice", .chap_secret = "two\nlines"}, "one line"},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct access_rules access = {0};
        struct error err = {0};
        CU_ASSERT(access_apply(&access, &cases[i].change, &err) == EINVAL &&
                  strstr(err.message, cases[i].says));
        access_free(&access);
    }
}

TEST(secret_is_read_as_editors_save_it_and_stays_out_of_the_record)
{
    uint8_t bytes[PAGE_BYTES];
    struct target *target = target_new();
    struct access_change change = {NAME(ALICE), .chap_user = "alice",
                                   .chap_secret = "\xef\xbb\xbfopen, sesame \r\n\r\n"};
    MUST(!access_apply(&target->access, &change, NULL));
    CU_ASSERT(!strcmp(target->access.chap_secret, "open, sesame "));
    target->exports = must_alloc(sizeof *target->exports);
    target->exports[target->export_count++] = (struct export){7, 9, .read_only = true};
    struct encoder out = {bytes, .size = sizeof bytes};
    target_encode(&out, target, false);
    target_free(target);
    CU_ASSERT(!memmem(bytes, out.used, "sesame", 6));
    for (size_t length = 0; length < out.used; length++)
        CU_ASSERT(!target_decode(&(struct decoder){bytes, .size = length}));
    target = target_decode(&(struct decoder){bytes, .size = out.used});
    MUST(target && target->export_count == 1);
    CU_ASSERT(target->exports->number == 7 && target->exports->volume_id == 9 && target->exports->read_only);
    CU_ASSERT(access_lacks_secret(&target->access) && !access_admits(&target->access, ALICE, "::1"));
    target_free(target);
}

TEST(portals_are_parsed_strictly)
{
    static const char *const bad[] = {"",          "3260",       ":3260",
                                      "127.0.0.1", "127.0.0.1:", "127.0.0.1:65536",
                                      "::1:3260",  "[]:1",       "127.0.0.1:-1"};
    struct portal portal;
    for (size_t i = 0; i < COUNT_OF(bad); i++)
        CU_ASSERT(portal_parse(bad[i], &portal, NULL) == EINVAL);
    CU_ASSERT(!portal_parse("[0::0]:7", &portal, NULL) && portal.wildcard && !strcmp(portal.text, "[::]:7"));
    CU_ASSERT(!portal_parse("127.0.0.1:0", &portal, NULL) && !portal_probe(&portal, NULL) && portal.port);
}

TEST(arena_never_hands_out_a_page_twice)
{
    static struct arena arena;
    static bool taken[RING_DATA_PAGES];
    struct {
        int page;
        size_t pages;
    } held[200] = {0};
    for (uint64_t step = 0; step < 5000 + COUNT_OF(held); step++) {
        size_t at = step < 5000 ? mix_u64(step) % COUNT_OF(held) : step - 5000;
        size_t bytes = 1 + mix_u64(~step) % (BLOCK_TRANSFER_BYTES_MAX >> mix_u64(step + 1) % 14);
        if (held[at].pages)
            arena_give(&arena, held[at].page);
        memset(taken + held[at].page, false, held[at].pages);
        int page = step < 5000 ? arena_take(&arena, bytes, RING_DATA_PAGES) : -1;
        held[at].page = page < 0 ? 0 : page;
        held[at].pages = page < 0 ? 0 : divide_up(bytes, PAGE_BYTES);
        MUST(held[at].page + held[at].pages <= RING_DATA_PAGES &&
             !memchr(taken + held[at].page, true, held[at].pages));
        memset(taken + held[at].page, true, held[at].pages);
    }
    unsigned largest = 0;
    while (arena_take(&arena, BLOCK_TRANSFER_BYTES_MAX, RING_DATA_PAGES) >= 0)
        largest++;
    CU_ASSERT(largest == RING_DATA_PAGES * PAGE_BYTES / BLOCK_TRANSFER_BYTES_MAX);
}
