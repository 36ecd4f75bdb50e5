#include "tests/unit/codes/reference.h"

#include <stdio.h>

static const struct family {
    const char *name;
    unsigned least, most, step, tolerance;
} families[] = {
    {"raid0", 1, 32, 1, 0},   {"raid10", 4, 32, 2, 1},  {"raid4", 3, 32, 1, 1}, {"raid5", 3, 32, 1, 1},
    {"rdp", 4, 32, 1, 2},     {"evenodd", 4, 32, 1, 2}, {"xcode", 4, 31, 1, 2}, {"evenodd3", 5, 32, 1, 3},
    {"weaver3", 6, 32, 1, 3}, {"raid51", 6, 32, 2, 3},
};

static void recover_columns(struct reference *model, uint64_t columns)
{
    struct page_set pages = pages_of_columns(model->code, columns);
    struct plan plan;
    MUST(reference_verify(model, &(struct plan_request){.faulty = pages, .want = pages}, &plan));
    CU_ASSERT(same_pages(&plan.rebuilt, &pages));
}

static void recover_random_losses(const struct code *code, unsigned rounds)
{
    struct reference model;
    reference_init(&model, code, code->width);
    while (rounds--) {
        uint64_t columns = 0;
        while (bit_count(columns) < code->tolerance)
            columns |= BIT(reference_random(&model, code->width));
        recover_columns(&model, columns);
    }
    reference_free(&model);
}

static void recover_every_loss(const struct code *code)
{
    struct reference model;
    reference_init(&model, code, 1);
    for (unsigned count = 1; count <= code->tolerance; count++)
        for (uint64_t columns = BIT(count) - 1; columns < BIT(code->width);
             columns = next_combination(columns))
            recover_columns(&model, columns);
    reference_free(&model);
}

TEST(every_code_at_every_width_recovers_what_it_tolerates)
{
    for (const struct family *family = families; family < families + COUNT_OF(families); family++) {
        for (unsigned width = 0; width <= CODE_WIDTH_MAX + 1; width++) {
            struct code *code = NULL;
            struct error err;
            if (width < family->least || width > family->most || width % family->step) {
                CU_ASSERT_EQUAL(code_builtin(family->name, width, ROTATE_DEFAULT, &code, &err), EINVAL);
                CU_ASSERT(!code && strstr(err.message, "member"));
                CU_ASSERT(width || strstr(err.next, "--width"));
                continue;
            }
            code = must_build(family->name, width);
            CU_ASSERT(code->width == width && code->tolerance == family->tolerance);
            /* The rest take too long to try in full; their computed tolerance covers every set. */
            if (width <= 12 || width == CODE_WIDTH_MAX || (code->height == 1 && code->tolerance <= 2))
                recover_every_loss(code);
            else
                recover_random_losses(code, 8);
            code_free(code);
        }
    }
    each_sample_code(recover_every_loss);
}

TEST(mirrors_and_cauchy_codes_survive_as_many_losses_as_they_have_parity)
{
    for (unsigned width = 2; width <= CODE_WIDTH_MAX; width++) {
        for (unsigned parities = 0; parities < width; parities += width <= 8 || width == 32 ? 1 : 5) {
            char name[32];
            snprintf(name, sizeof(name), "cauchy:%u+%u", width - parities, parities);
            struct code *code = must_build(parities ? name : "mirror", width);
            CU_ASSERT_EQUAL(code->tolerance, parities ? parities : width - 1);
            if (width <= 8)
                recover_every_loss(code);
            else
                recover_random_losses(code, 3);
            code_free(code);
        }
    }
}

/* Whether the reference finds a set of so many columns that loses data. */
static bool some_loss_is_fatal(const struct code *code, unsigned count)
{
    struct reference model;
    bool fatal = false;
    reference_init(&model, code, 1);
    for (uint64_t columns = BIT(count) - 1; columns < BIT(code->width) && !fatal;
         columns = next_combination(columns)) {
        struct page_set faulty = pages_of_columns(code, columns), lost = reference_lost(&model, &faulty);
        fatal = !page_set_empty(&lost);
    }
    reference_free(&model);
    return fatal;
}

static void enumerate_lrc(unsigned data, unsigned groups, unsigned globals)
{
    char name[32];
    snprintf(name, sizeof(name), "lrc:%u+%u+%u", data, groups, globals);
    struct code *code = must_build(name, 0);
    CU_ASSERT(code->width == data + groups + globals && code->data_pages == data &&
              code->tolerance == globals + 1);
    recover_every_loss(code);
    CU_ASSERT(some_loss_is_fatal(code, globals + 2));
    code_free(code);
}

TEST(an_lrc_recovers_every_loss_of_one_more_than_its_global_parities)
{
    for (unsigned data = 1; data <= 6; data++) {
        for (unsigned groups = 1; groups <= min_u64(data, 3); groups++) {
            for (unsigned globals = 0; globals <= 2; globals++)
                enumerate_lrc(data, groups, globals);
        }
    }
    enumerate_lrc(12, 2, 2);
    enumerate_lrc(10, 2, 3);
    enumerate_lrc(14, 3, 2);
    enumerate_lrc(27, 4, 1);
}

TEST(the_planner_repairs_a_column_of_an_lrc_from_its_group_whatever_the_code_is_called)
{
    struct code *named = must_build("lrc:12+2+2", 16), *code;
    struct code_draft *draft = code_to_draft(named);
    text_copy(draft->name, sizeof draft->name, "mine");
    MUST(code_make(draft, &code, NULL) == 0);
    struct reference model;
    reference_init(&model, code, 1);
    for (unsigned column = 0; column < code->width; column++) {
        struct page_set pages = pages_of_columns(code, BIT(column));
        struct plan plan;
        MUST(reference_verify(&model, &(struct plan_request){.faulty = pages, .want = pages}, &plan));
        CU_ASSERT(column < 14 ? page_set_count(&plan.read) == 6 : page_set_count(&plan.read) <= 12);
    }
    reference_free(&model);
    free(draft);
    code_free(code);
    code_free(named);
}

TEST(a_cauchy_code_with_one_wrong_term_gets_no_credit_for_its_name)
{
    struct code *base = must_build("cauchy:2+2", 4), *code;
    struct code_draft *draft = code_to_draft(base);
    draft->equation[3 * base->page_elements] = draft->equation[2 * base->page_elements];
    MUST(!code_make(draft, &code, NULL));
    CU_ASSERT(code->tolerance < 2);
    free(draft);
    code_free(code);
    code_free(base);
}

static void check_margins(const struct code *code)
{
    unsigned width = code->width - code->optional;
    if (width > 10)
        return;
    struct reference model;
    int margin[1 << 10];
    bool fatal[1 << 10];
    reference_init(&model, code, 1);
    for (uint32_t columns = 0; columns < BIT(width); columns++) {
        struct page_set faulty = pages_of_columns(code, columns | ~(BIT(width) - 1));
        struct page_set lost = reference_lost(&model, &faulty);
        fatal[columns] = !page_set_empty(&lost);
    }
    for (uint32_t positions = BIT(width); positions--;) {
        margin[positions] = CODE_WIDTH_MAX;
        BITS_EACH (more, (BIT(width) - 1) & ~positions)
            if (margin[positions | BIT(more)] + 1 < margin[positions])
                margin[positions] = margin[positions | BIT(more)] + 1;
        for (unsigned stripe = 0; stripe < width; stripe++) {
            uint32_t columns = 0;
            BITS_EACH (position, positions)
                columns |= BIT(code_column(code, stripe, position));
            margin[positions] = fatal[columns] ? -1 : margin[positions];
        }
        CU_ASSERT_EQUAL(code_margin(code, positions), margin[positions]);
        CU_ASSERT_EQUAL(code_margin(code, positions | ~(BIT(width) - 1)), margin[positions]);
        CU_ASSERT_EQUAL(code_survives(code, positions), margin[positions] >= 0);
    }
    CU_ASSERT_EQUAL(code_margin(code, 0), (int)code->tolerance);
    reference_free(&model);
}

TEST(tolerance_and_margins_match_the_rank_of_every_loss)
{
    each_sample_code(check_margins);
    for (uint64_t seed = 0; seed < 200; seed++) {
        struct code *code = random_code(seed);
        check_margins(code);
        code_free(code);
    }
}

TEST(rotation_goes_left_right_or_nowhere)
{
    static const unsigned parity_in_stripe_1[] = {[ROTATE_DEFAULT] = 3, [ROTATE_LEFT] = 3, [ROTATE_NONE] = 4};
    for (enum code_rotation rotation = ROTATE_DEFAULT; rotation <= ROTATE_NONE; rotation++) {
        struct code *code;
        MUST(!code_builtin("raid5", 5, rotation, &code, NULL));
        CU_ASSERT_EQUAL(code_position(code, 1, 4), parity_in_stripe_1[rotation]);
        for (uint64_t stripe = UINT64_MAX - 10; stripe; stripe++)
            for (unsigned column = 0; column < 5; column++)
                CU_ASSERT_EQUAL(code_column(code, stripe, code_position(code, stripe, column)), column);
        code_free(code);
    }
}

TEST(names_have_one_spelling_and_bad_ones_are_explained)
{
    static const char *const good[][2] = {
        {"RAID6", "rdp"}, {"mirror:03", "mirror:3"}, {"Cauchy:4+3", "cauchy:4+3"}};
    static const char *const bad[][2] = {
        {"", "no code called"},     {"raid7", "no code called"},      {"raid5:3", "form raid5"},
        {"mirror:", "form mirror"}, {"mirror:1", "2 copies"},         {"mirror:9", "at least 9 members"},
        {"lrc:12+2", "lrc:12+2+2"}, {"lrc:2+3+1", "more groups"},     {"lrc:30+2+1", "limit is 32"},
        {"cauchy", "cauchy:4+3"},   {"cauchy:4+0", "cauchy:4+3"},     {"cauchy:30+3", "limit is 32"},
        {"rdp:9", "prime"},         {"cauchy:4+3x", "form cauchy:K"}, {"mirror:4294967298", "form mirror"},
    };
    for (size_t i = 0; i < COUNT_OF(good); i++) {
        struct code *code = must_build(good[i][0], 8);
        CU_ASSERT_STRING_EQUAL(code->name, good[i][1]);
        code_free(code);
    }
    for (size_t i = 0; i < COUNT_OF(bad); i++) {
        struct code *code;
        struct error err;
        MUST(code_builtin(bad[i][0], 8, ROTATE_DEFAULT, &code, &err) == EINVAL);
        CU_ASSERT_PTR_NOT_NULL(strstr(err.message, bad[i][1]));
    }
}

/* A codeword of the narrower code must be one of the wider, in the same places, but for the last column. */
static void check_extends(const struct code *narrow, const struct code *wide, bool last_is_zero)
{
    struct reference model;
    const uint8_t *pages[CODE_WIDTH_MAX] = {NULL};
    struct page_set unknown = {{last_is_zero ? 0 : BIT(narrow->width)}};
    reference_init(&model, narrow, 5);
    CU_ASSERT_EQUAL(wide->width, narrow->width + 1);
    for (unsigned column = 0; column < narrow->width; column++) {
        pages[column] = model.pages + column * PAGE_BYTES;
        CU_ASSERT_EQUAL(code_position(wide, 3, column), code_position(narrow, 3, column));
    }
    CU_ASSERT(!memcmp(narrow->data_page, wide->data_page, narrow->data_pages * sizeof(uint16_t)));
    CU_ASSERT(code_check(wide, pages, &unknown));
    reference_free(&model);
}

TEST(single_parity_gains_and_drops_a_diagonal_in_place)
{
    for (unsigned i = 2 * 3; i < 2 * CODE_WIDTH_MAX; i++) {
        struct code *base = must_build(i % 2 ? "raid5" : "raid4", i / 2), *rdp, *back;
        MUST(!code_change(base, CODE_ADD_DIAGONAL, &rdp));
        CU_ASSERT(rdp->tolerance == 2 && !strcmp(rdp->name, "rdp"));
        check_extends(base, rdp, false);
        recover_random_losses(rdp, 3);
        CU_ASSERT_EQUAL(code_change(rdp, CODE_ADD_DIAGONAL, &back), ENOTSUP);
        CU_ASSERT_EQUAL(code_change(base, CODE_DROP_DIAGONAL, &back), ENOTSUP);
        MUST(!code_change(rdp, CODE_DROP_DIAGONAL, &back));
        CU_ASSERT(same_encoding(base, back));
        code_free(back);
        code_free(rdp);
        code_free(base);
    }
    struct code *rotated = must_build("rdp", 6), *none;
    CU_ASSERT_EQUAL(code_change(rotated, CODE_DROP_DIAGONAL, &none), ENOTSUP);
    code_free(rotated);
}

TEST(a_blank_data_column_changes_no_parity)
{
    static const struct {
        const char *name;
        unsigned widest;
    } cases[] = {{"raid0", 32},      {"raid5", 32}, {"rdp", 32},  {"evenodd", 32}, {"evenodd3", 32},
                 {"cauchy:3+3", 16}, {"mirror", 6}, {"xcode", 6}, {"raid10", 6}};
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct code *code = must_build(cases[i].name, 6), *wider;
        while (!code_change(code, CODE_ADD_DATA, &wider)) {
            CU_ASSERT(wider->tolerance == code->tolerance &&
                      wider->data_page[code->data_pages] == code->width);
            check_extends(code, wider, true);
            code_free(code);
            code = wider;
        }
        CU_ASSERT_EQUAL(code->width, cases[i].widest);
        recover_random_losses(code, 10);
        code_free(code);
    }
}

static void check_scrub(const struct code *code)
{
    struct reference model;
    const uint8_t *pages[CODE_PAGES_MAX] = {NULL};
    reference_init(&model, code, 9);
    CU_ASSERT(code_check(code, pages, NULL));
    for (unsigned page = 0; page < code->pages; page++)
        pages[page] = model.pages + page * PAGE_BYTES;
    CU_ASSERT(code_check(code, pages, &(struct page_set){0}));
    for (unsigned page = 0; code->tolerance && page < code->pages; page++) {
        uint8_t *byte = model.pages + page * PAGE_BYTES + reference_random(&model, PAGE_BYTES);
        struct page_set unknown = {0};
        *byte ^= 4;
        CU_ASSERT(!code_check(code, pages, &unknown));
        page_set_add(&unknown, page);
        CU_ASSERT(code_check(code, pages, &unknown));
        *byte ^= 4;
    }
    reference_free(&model);
}

TEST(the_parity_check_catches_a_flipped_bit_in_any_page)
{
    each_sample_code(check_scrub);
}

/* Decodes the bytes, and if they are a code, checks that they are its only encoding. */
static bool decodes(const uint8_t *bytes, size_t length)
{
    struct decoder in = {.bytes = bytes, .size = length};
    struct code *code;
    if (code_decode(&in, &code, NULL))
        return false;
    struct encoder out = {.bytes = must_alloc(length), .size = length};
    code_encode(code, &out);
    CU_ASSERT(!out.failed && out.used == in.used && !memcmp(out.bytes, bytes, out.used));
    free(out.bytes);
    code_free(code);
    return true;
}

static void check_stored_form(const struct code *code)
{
    struct encoder out = {.bytes = must_alloc(CODE_ENCODED_BYTES_MAX), .size = CODE_ENCODED_BYTES_MAX};
    code_encode(code, &out);
    CU_ASSERT(decodes(out.bytes, out.used));
    for (size_t at = 0; at < out.used; at += 1 + at / 8) {
        uint8_t flip = (uint8_t)BIT(mix_u64(at + code->pages) % 8);
        CU_ASSERT(!decodes(out.bytes, at));
        out.bytes[at] ^= flip;
        decodes(out.bytes, out.used);
        out.bytes[at] ^= flip;
    }
    free(out.bytes);
}

TEST(the_stored_form_round_trips_and_damage_is_refused_or_still_a_code)
{
    each_sample_code(check_stored_form);
}

TEST(the_stored_form_never_changes)
{
    static const uint8_t raid5[] = "RCOD\1\0\5\0raid5\3\1\0\1\0\3\377\0\1\0\0"
                                   "\1\0\2\0\2\0\0\0\1\0"
                                   "\0\0";
    struct decoder in = {.bytes = raid5, .size = sizeof(raid5) - 1};
    struct code *built = must_build("raid5", 3), *code;
    MUST(!code_decode(&in, &code, NULL));
    CU_ASSERT(in.used == in.size && same_encoding(code, built));
    code_free(code);
    code_free(built);
}
