#include "tests/fuzz/support/codes.h"

#include "reo/plan/plan.h"

static void store_and_load(const struct code *code)
{
    struct encoder out = {.bytes = must_alloc(CODE_ENCODED_BYTES_MAX), .size = CODE_ENCODED_BYTES_MAX};
    code_encode(code, &out);
    struct decoder in = {.bytes = out.bytes, .size = out.used};
    struct code *copy;
    REQUIRE(!out.failed && !code_decode(&in, &copy, NULL));
    REQUIRE(in.used == in.size && copy->tolerance == code->tolerance);
    code_free(copy);
    free(out.bytes);
}

static void run(struct planner *planner, const struct plan_request *request, uint8_t *const *pages)
{
    const struct plan *plan = planner_plan(planner, request);
    REQUIRE(plan && page_set_empty(&plan->lost));
    plan_run(plan, pages, pages);
    plan_release(plan);
}

static void encode_and_repair(const struct code *code)
{
    struct planner *planner = planner_create(code);
    size_t bytes = code->pages * PAGE_BYTES;
    uint8_t *memory = must_alloc(2 * bytes), *pages[CODE_PAGES_MAX];
    for (size_t at = 0; at < bytes; at += 64)
        memory[at] = (uint8_t)mix_u64(at);
    for (unsigned page = 0; page < code->pages; page++)
        pages[page] = memory + page * PAGE_BYTES;
    struct plan_request write = {
        .blank = page_set_below(code->pages), .dirty = page_set_below(code->pages), .renew = code->parity};
    page_set_subtract(&write.dirty, &code->parity);
    run(planner, &write, pages);
    REQUIRE(code_check(code, (const uint8_t *const *)pages, NULL));

    struct page_set lost = page_set_below(code->tolerance * code->height);
    memcpy(memory + bytes, memory, bytes);
    memset(memory, 0xa5, code->tolerance * code->height * PAGE_BYTES);
    run(planner, &(struct plan_request){.faulty = lost, .want = lost}, pages);
    REQUIRE(!memcmp(memory, memory + bytes, bytes));
    planner_destroy(planner);
    free(memory);
}

void exercise_code(const struct code *code)
{
    struct code *changed;
    store_and_load(code);
    encode_and_repair(code_for_stripe(code, 1));
    REQUIRE(code_margin(code, 1) >= (int)code->tolerance - 1);
    for (enum code_change change = CODE_ADD_DIAGONAL; change <= CODE_ADD_DATA; change++) {
        if (!code_change(code, change, &changed)) {
            encode_and_repair(changed);
            code_free(changed);
        }
    }
    if (!code_add_partial_parity(code, 2, true, &changed, NULL)) {
        store_and_load(changed);
        encode_and_repair(code_for_stripe(changed, 1));
        code_free(changed);
    }
}
