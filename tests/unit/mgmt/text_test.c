#include "mgmt/common/errors.h"
#include "mgmt/common/text.h"
#include "tests/unit/mgmt/rig.h"

static const char *suggest(const char *typed)
{
    static const char *const words[] = {"pool", "volume", "snapshot", "spare", "status", "job"};
    struct suggestion suggestion = {.typed = typed};
    for (size_t i = 0; i < COUNT_OF(words); i++)
        suggestion_offer(&suggestion, words[i]);
    return suggestion.best ? suggestion.best : "";
}

TEST(a_near_miss_gets_a_suggestion_and_a_stranger_none)
{
    CU_ASSERT_STRING_EQUAL(suggest("volmue"), "volume");
    CU_ASSERT_STRING_EQUAL(suggest("snap"), "snapshot");
    CU_ASSERT_STRING_EQUAL(suggest("POOLS"), "pool");
    CU_ASSERT_STRING_EQUAL(suggest("zfs"), "");
    CU_ASSERT_STRING_EQUAL(suggest("a word that is far longer than any command could be"), "");
}

TEST(a_word_file_may_be_saved_by_any_editor)
{
    static const char *const good[] = {"word", "word\n", "word\r\n\r\n", "\xef\xbb\xbfword\r\n",
                                       "  word \t\n"};
    static const char *const bad[] = {"", "\n", "two words", "two\nlines", "\xef\xbb\xbf"};
    char *word;
    for (size_t i = 0; i < COUNT_OF(good); i++) {
        MUST(word_file_read(rig_file(good[i], strlen(good[i])), &word, NULL) == 0);
        CU_ASSERT_STRING_EQUAL(word, "word");
        free(word);
    }
    for (size_t i = 0; i < COUNT_OF(bad); i++)
        CU_ASSERT_EQUAL(word_file_read(rig_file(bad[i], strlen(bad[i])), &word, NULL), EINVAL);
    struct error err;
    CU_ASSERT_EQUAL(word_file_read(rig_file("\xff\xfew\0o\0", 6), &word, &err), EINVAL);
    CU_ASSERT(strstr(err.message, "UTF-16") != NULL);
}

TEST(control_characters_go_and_other_text_stays)
{
    char text[] = "a\033[2J\n\xc2\x9b caf\xc3\xa9";
    CU_ASSERT_STRING_EQUAL(text_make_printable(text), "a?[2J??? caf\xc3\xa9");
}

TEST(an_error_survives_the_trip_even_when_cut_inside_a_character)
{
    static const int codes[] = {EINVAL, ENOENT, EEXIST, EBUSY, EPERM, EROFS, ENOSPC, EAGAIN, EIO};
    for (size_t i = 0; i < COUNT_OF(codes); i++) {
        struct error sent, received;
        int status;
        error_format(&sent, codes[i], "caf\xc3");
        json_t *reply = error_to_json(codes[i], &sent, &status);
        CU_ASSERT_EQUAL(error_from_json(reply, status, &received), codes[i]);
        CU_ASSERT_STRING_EQUAL(received.message, "caf?");
        CU_ASSERT(status >= 400 && received.next[0]);
        json_decref(reply);
    }
}
