#include "mgmt/code_json.h"
#include "mgmt/common/code_list.h"
#include "tests/unit/codes/reference.h"

#include <stdio.h>

/* Of the code in hand. */
static struct code_labels labels;

static json_t *show(const struct code *code)
{
    code_usual_labels(code, &labels);
    return code_to_json(code, &labels);
}

/* JSON with ` for ". */
static char *quoted(const char *text)
{
    char *copy = strdup(text);
    MUST(copy);
    for (char *at = copy; (at = strchr(at, '`'));)
        *at = '"';
    return copy;
}

static struct code *load_example(const char *path)
{
    json_t *document = json_load_file(path, 0, NULL);
    struct code *code;
    MUST(document && !code_from_json(document, &code, &labels, NULL));
    json_decref(document);
    return code;
}

static struct plan repair(struct reference *model, struct page_set faulty)
{
    struct plan plan;
    MUST(reference_verify(model, &(struct plan_request){.faulty = faulty, .want = faulty}, &plan));
    CU_ASSERT(page_set_empty(&plan.lost));
    return plan;
}

TEST(the_example_with_row_groups_repairs_one_loss_inside_its_group)
{
    struct code *code = load_example("docs/codes/rdp-groups.json");
    struct reference model;
    reference_init(&model, code, 1);
    CU_ASSERT(code->width == 9 && code->tolerance == 2);
    for (unsigned column = 0; column < 8; column++) {
        struct plan plan = repair(&model, pages_of_columns(code, BIT(column)));
        CU_ASSERT_EQUAL(page_set_count(&plan.read), 3);
    }
    for (uint64_t columns = 3; columns < BIT(9); columns = next_combination(columns))
        repair(&model, pages_of_columns(code, columns));
    reference_free(&model);
    code_free(code);
}

TEST(the_intra_disk_example_survives_a_lost_member_and_bad_pages_on_all_the_rest)
{
    struct code *code = load_example("docs/codes/intra-disk.json");
    struct reference model;
    reference_init(&model, code, 1);
    CU_ASSERT_EQUAL(code->tolerance, 1);
    for (unsigned lost = 0; lost < code->width; lost++) {
        for (unsigned line = 0; line + 1 < code->height; line++) {
            struct page_set faulty = pages_of_columns(code, BIT(lost));
            faulty.word[0] |= UINT64_C(0x03030303) << line;
            repair(&model, faulty);
        }
    }
    reference_free(&model);
    code_free(code);
}

static void check_shown_code_loads(const struct code *code)
{
    if (code->optional)
        return;
    json_t *shown = show(code);
    struct code *loaded, *renamed;
    MUST(!code_from_json(shown, &loaded, &labels, NULL));
    CU_ASSERT(!strncmp(loaded->name, "custom-", 7) && !strcmp(loaded->name + 7, code->name));
    struct code_draft *draft = code_to_draft(loaded);
    text_copy(draft->name, sizeof(draft->name), code->name);
    MUST(!code_make(draft, &renamed, NULL));
    CU_ASSERT(same_encoding(code, renamed));
    CU_ASSERT(json_array_size(json_object_get(shown, "drawing")) > code->height + 2);
    free(draft);
    code_free(renamed);
    code_free(loaded);
    json_decref(shown);
}

TEST(a_shown_code_is_a_code_file)
{
    each_sample_code(check_shown_code_loads);
}

TEST(a_file_works_as_editors_save_it)
{
    static const char plain[] =
        "\xef\xbb\xbf{\r\n\t\"columns\": [\"A\", \"B\"],\r\n\"parity\": {\"B\": [\"A\"]}}\r\n";
    struct code *code;
    MUST(!code_from_text(plain, strlen(plain), &code, &labels, NULL));
    CU_ASSERT_EQUAL(code->tolerance, 1);
    code_free(code);
}

static void check_message(const struct error *err, const char *expected)
{
    if (!strstr(err->message, expected))
        fprintf(stderr, "expected \"%s\" in \"%s\"\n", expected, err->message);
    CU_ASSERT_PTR_NOT_NULL(strstr(err->message, expected));
}

#define THREE "{`columns`: [`A`, `B`, `P`], "

TEST(a_bad_file_is_told_what_is_wrong_and_where)
{
    static const char *const cases[][2] = {
        {"", "not valid JSON"},
        {"{\n`columns`: [,]}", "line 2"},
        {"[]", "a code is an object"},
        {"{`colums`: []}", "unknown key \"colums\""},
        {"{`columns`: []}", "columns: must list"},
        {"{`columns`: [[`A`, `B`], [`C`]]}", "column 2 has 1 pages, but column 1 has 2"},
        {"{`columns`: [`A`, [7]]}", "column 2, page 1: a name is"},
        {"{`columns`: [`A`, `A`]}", "column 2, page 1: the name A is used twice"},
        {THREE "`name`: `a b`}", "name is made of"},
        {THREE "`rotation`: `up`}", "rotation: must be"},
        {THREE "`shift`: 3}", "shift of -3 is too far"},
        {THREE "`rotated_columns`: 0}", "can rotate"},
        {THREE "`page_elements`: 3}", "1, 2, 4, 8 or 16"},
        {THREE "`page_elements`: 1.5}", "page_elements: must be a whole number"},
        {THREE "`parity`: []}", "parity: must be an object"},
        {THREE "`parity`: {`P`: [`A`], `P`: [`B`]}}", "duplicate"},
        {THREE "`parity`: {`Q`: [`A`]}}", "parity: Q: \"Q\" is not among"},
        {THREE "`parity`: {`P`: [`A`, `C`]}}", "parity: P: \"C\" is not among"},
        {THREE "`parity`: {`P`: [`A`, 2]}}", "parity: P: each term"},
        {THREE "`parity`: {`P`: []}}", "parity: P: must list"},
        {THREE "`parity`: {`P`: [`A`, `A`]}}", "A is named twice"},
        {THREE "`parity`: {`P`: [`P`]}}", "P depends on itself"},
        {THREE "`parity`: {`P`: [`B`], `B`: [`A`, `P`]}}", "circle"},
        {THREE "`parity`: {`P`: [`A`, `B`], `B`: [`A`]}}", "P is always zero"},
        {THREE "`parity`: {`P`: [`A`], `B`: [`A`], `A`: [`P`]}}", "holds no data"},
        {THREE "`helpers`: {`A`: [`B`]}, `parity`: {}}", "helpers: A: the name A is used twice"},
        {THREE "`helpers`: {`S`: [`B`]}, `parity`: {`S`: [`A`]}}", "this is a helper"},
        {THREE "`tolerance`: 1, `parity`: {`P`: [`A`]}}", "expects 1, but its equations survive 0"},
        {THREE "`page_elements`: 2, `parity`: {`P.0`: [`A.0`]}}", "P.1 has no equation"},
        {THREE "`page_elements`: 2, `parity`: {`P.0`: [`A.2`]}}", "numbered from 0 to 1"},
        {THREE "`page_elements`: 2, `parity`: {`P.0`: [`A`]}}", "A is a whole page"},
        {THREE "`page_elements`: 2, `parity`: {`P`: [`A`], `P.1`: [`B.1`]}}", "an equation already"},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        char *text = quoted(cases[i][0]);
        struct code *code;
        struct error err;
        MUST(code_from_text(text, strlen(text), &code, &labels, &err));
        check_message(&err, cases[i][1]);
        free(text);
    }
}

static void check_too_large(json_t *document, const char *expected)
{
    struct code *code;
    struct error err;
    MUST(code_from_json(document, &code, &labels, &err));
    check_message(&err, expected);
    json_decref(document);
}

static json_t *blank_code(unsigned width, unsigned height, unsigned page_elements)
{
    json_t *columns = json_array();
    for (unsigned page = 0; page < width * height; page++) {
        if (page % height == 0)
            json_array_append_new(columns, json_array());
        json_array_append_new(json_array_get(columns, page / height), json_sprintf("D%u", page));
    }
    return json_pack("{so si s{}}", "columns", columns, "page_elements", page_elements, "parity");
}

TEST(a_code_that_is_too_large_is_told_the_limit)
{
    check_too_large(blank_code(33, 1, 1), "1 to 32 columns");
    check_too_large(blank_code(32, 33, 1), "1 to 1024 pages");
    check_too_large(blank_code(32, 5, 16), "2560 elements, and the limit is 2048");

    /* Still a Cauchy code, but with two columns swapped only a search could show it. */
    struct code *cauchy = must_build("cauchy:16+16", 32);
    json_t *swapped = show(cauchy), *columns = json_object_get(swapped, "columns");
    json_array_insert(columns, 0, json_array_get(columns, 1));
    json_array_remove(columns, 2);
    check_too_large(swapped, "would take too long");
    code_free(cauchy);
}

static json_t *plan_for(const struct code *code, const char *request, struct error *err)
{
    char *text = quoted(request);
    json_t *parsed = json_loads(text, 0, NULL), *reply = NULL;
    MUST(parsed);
    code_plan_json(code, &labels, parsed, &reply, err);
    json_decref(parsed);
    free(text);
    return reply;
}

TEST(a_plan_is_shown_with_its_costs)
{
    static const char *const cases[][3] = {
        {"{`write`: `D1,d3`, `compute`: [`P1`, `Q1`]}", "read", "[`D3`,`D4`,`D5`,`D6`,`Q2`]"},
        {"{`write`: `D1,D3`, `compute`: `P1,Q1`}", "strategy",
         "{`P1`:`compute`,`Q1`:`compute`,`Q2`:`increment`}"},
        {"{`write`: `D1,D3`, `compute`: `P1,Q1`}", "cached_xor_cost", "10"},
        {"{`write`: `D1,D3`, `optimizer`: `baseline`}", "io_cost", "8"},
        {"{`write`: `D1`, `lost`: [1, `5`]}", "write", "[`P1`]"},
        {"{`read`: `D1`, `lost`: 1, `cached`: `D3 D5`}", "read", "[`P1`]"},
        {"{`read`: `D1`, `lost`: `1,4,5`}", "lost", "[`D1`]"},
    };
    static const char *const bad[][2] = {
        {"{}", "name some pages"},
        {"{`read`: `D9`}", "read: evenodd:3 has no page called \"D9\""},
        {"{`write`: `P1`}", "only data pages"},
        {"{`write`: `D1`, `compute`: `D2`}", "only parity pages"},
        {"{`read`: `D1`, `lost`: 6}", "lost: \"6\" is not a column from 1 to 5"},
        {"{`read`: `D1`, `optimizer`: `best`}", "optimizer: must be"},
        {"{`read`: `D1`, `objective`: 1}", "objective: must be"},
        {"{`write`: `D1`, `lost`: `1,2,3`}", "no plan exists"},
    };
    struct code *code = must_build("evenodd:3", 5);
    struct error err;
    code_usual_labels(code, &labels);
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        json_t *reply = plan_for(code, cases[i][0], &err);
        char *found = json_dumps(json_object_get(reply, cases[i][1]), JSON_COMPACT | JSON_ENCODE_ANY);
        char *expected = quoted(cases[i][2]);
        CU_ASSERT(found && !strcmp(found, expected));
        free(found);
        free(expected);
        json_decref(reply);
    }
    for (size_t i = 0; i < COUNT_OF(bad); i++) {
        MUST(!plan_for(code, bad[i][0], &err));
        check_message(&err, bad[i][1]);
    }
    code_free(code);
}

TEST(a_file_is_shown_and_planned_with_its_own_names)
{
    char *text = quoted(
        "{`columns`: [`D2`, `d2`, `sum`], `helpers`: {`both`: [`D2`, `d2`]}, `parity`: {`sum`: [`both`]}}");
    struct code *code;
    MUST(!code_from_text(text, strlen(text), &code, &labels, NULL));
    json_t *shown = code_to_json(code, &labels), *plan = plan_for(code, "{`read`: `d2`, `lost`: 2}", NULL);
    char *drawing = json_dumps(json_object_get(shown, "drawing"), JSON_COMPACT);
    CU_ASSERT(strstr(drawing, "stripe 1  D2   d2   sum") && strstr(drawing, "both = D2 ^ d2") &&
              strstr(drawing, "sum = both"));
    CU_ASSERT_STRING_EQUAL(json_string_value(json_array_get(json_object_get(plan, "drawing"), 0)),
                           "read       D2 sum");
    free(drawing);
    json_decref(plan);
    json_decref(shown);
    code_free(code);
    free(text);
}

TEST(the_list_has_every_code)
{
    json_t *page = code_list_json(), *list = json_object_get(page, "items");
    CU_ASSERT_EQUAL(json_array_size(list), 13);
    CU_ASSERT_STRING_EQUAL(json_string_value(json_object_get(json_array_get(list, 0), "name")), "raid0");
    json_decref(page);
}
