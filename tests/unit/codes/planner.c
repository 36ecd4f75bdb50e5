#include "tests/unit/codes/reference.h"

static struct page_set random_pages(struct reference *model, unsigned percent)
{
    struct page_set pages = {0};
    for (unsigned page = 0; page < model->code->pages; page++)
        if (reference_random(model, 100) < percent)
            page_set_add(&pages, page);
    return pages;
}

/* Parity can be blank only where all of its data is. */
static struct page_set random_blanks(struct reference *model)
{
    unsigned parts = model->code->page_elements;
    struct page_set blank = random_pages(model, 35 * reference_random(model, 3));
    PAGE_SET_EACH (page, &model->code->parity)
        for (unsigned element = page * parts; element < (page + 1) * parts; element++)
            for (unsigned w = 0; w < CODE_STORED_MAX / 64; w++)
                BITS_EACH (bit, model->generator[element].word[w])
                    if (!page_set_has(&blank, (w * 64 + bit) / parts))
                        page_set_remove(&blank, page);
    return blank;
}

/* Lost members and sectors, from none to well past what the code tolerates, under any state of the cache. */
static struct plan_request random_request(struct reference *model)
{
    const struct code *code = model->code;
    struct plan_request request = {.optimizer = reference_random(model, 4),
                                   .objective = reference_random(model, 2)};
    uint64_t columns = 0;
    for (uint64_t lost = reference_random(model, code->tolerance + 2); lost; lost--)
        columns |= BIT(reference_random(model, code->width));
    request.skip = pages_of_columns(code, columns);
    request.faulty = random_pages(model, 10 * reference_random(model, 3));
    page_set_join(&request.faulty, &request.skip);
    page_set_keep(&request.skip, &code->parity);
    request.cached = random_pages(model, 25 * reference_random(model, 2));
    request.blank = random_blanks(model);
    request.want = random_pages(model, 20 * reference_random(model, 3));
    request.dirty = random_pages(model, 20 * reference_random(model, 5));
    page_set_subtract(&request.dirty, &code->parity);
    request.renew = random_pages(model, 20 * reference_random(model, 2));
    page_set_keep(&request.renew, &code->parity);
    return request;
}

static void check_mixed_faults(const struct code *code)
{
    struct reference model;
    unsigned planned = 0, lossy = 0;
    reference_init(&model, code, code->pages);
    for (unsigned round = 0; round < 400; round++) {
        struct plan_request request = random_request(&model);
        struct plan plan;
        if (reference_verify(&model, &request, &plan)) {
            planned++;
            lossy += !page_set_empty(&plan.lost);
        }
    }
    CU_ASSERT(planned > 100);
    CU_ASSERT(lossy > 0 || code->tolerance >= 3);
    reference_free(&model);
}

TEST(mixed_faults_fail_only_when_the_rank_says_so)
{
    each_sample_code(check_mixed_faults);
}

/* Users' codes need have none of the order that the built-in ones have. */
TEST(random_codes_fail_only_when_the_rank_says_so)
{
    for (uint64_t seed = 0; seed < 300; seed++) {
        struct code *code = random_code(seed);
        struct reference model;
        reference_init(&model, code, seed);
        for (unsigned round = 0; round < 20; round++) {
            struct plan_request request = random_request(&model);
            reference_verify(&model, &request, NULL);
        }
        reference_free(&model);
        code_free(code);
    }
}

static unsigned primary_cost(const struct plan *plan, enum objective objective)
{
    unsigned cost = !plan ? 0 : objective == OBJECTIVE_IO ? plan->io_cost : plan->xor_cost;
    plan_release(plan);
    return cost;
}

static unsigned cost_with(struct planner *planner, struct plan_request request, enum optimizer optimizer)
{
    request.optimizer = optimizer;
    return primary_cost(planner_plan(planner, &request), request.objective);
}

static unsigned cheapest_strategy(const struct reference *model, const struct plan_request *request)
{
    unsigned least = UINT32_MAX;
    for (uint64_t mask = 0; mask < BIT(page_set_count(&model->code->parity)); mask++) {
        struct page_set computed = {0};
        unsigned index = 0;
        PAGE_SET_EACH (page, &model->code->parity)
            if (mask & BIT(index++))
                page_set_add(&computed, page);
        const struct plan *plan = planner_plan_strategy(model->planner, request, &computed);
        least = min_u64(least, primary_cost(plan, request->objective));
    }
    return least;
}

static void check_optimizers(const struct code *code)
{
    struct reference model;
    reference_init(&model, code, 7);
    for (unsigned round = 0; round < 30; round++) {
        struct plan_request request = random_request(&model);
        unsigned automatic = cost_with(model.planner, request, OPTIMIZER_AUTO);
        CU_ASSERT(automatic <= cost_with(model.planner, request, OPTIMIZER_GRADIENT));
        CU_ASSERT(automatic <= cost_with(model.planner, request, OPTIMIZER_BASELINE));
        CU_ASSERT(automatic >= cost_with(model.planner, request, OPTIMIZER_EXHAUSTIVE));
        if (page_set_count(&code->parity) <= 8)
            CU_ASSERT_EQUAL(automatic, cheapest_strategy(&model, &request));
    }
    reference_free(&model);
}

TEST(auto_is_exact_where_cheap_and_never_costlier_than_the_heuristics)
{
    each_sample_code(check_optimizers);
}

TEST(the_worked_example_of_the_paper)
{
    enum {
        D1,
        D2,
        D3,
        D4,
        D5,
        D6,
        P1,
        P2,
        Q1,
        Q2
    };
    struct code *code = must_build("evenodd:3", 5);
    struct planner *planner = planner_create(code);
    struct plan_request request = {.dirty = {{BIT(D1) | BIT(D3)}}};
    const struct plan *a = planner_plan_strategy(planner, &request, &(struct page_set){{BIT(P1) | BIT(Q1)}});
    const struct plan *b = planner_plan_strategy(planner, &request, &(struct page_set){{BIT(P1)}});
    MUST(a && b);
    CU_ASSERT_EQUAL(a->produced.word[0], BIT(P1) | BIT(Q1) | BIT(Q2));
    CU_ASSERT_EQUAL(a->read.word[0], BIT(D3) | BIT(D4) | BIT(D5) | BIT(D6) | BIT(Q2));
    CU_ASSERT(a->io_cost == 7 && a->xor_cost == 13 && a->cached_xor_cost == 10);
    CU_ASSERT(b->io_cost == 8 && b->xor_cost == 12);
    plan_release(a);
    plan_release(b);
    planner_destroy(planner);
    code_free(code);
}

TEST(plain_rdp_encodes_and_repairs_in_the_fewest_xors)
{
    static const char *const names[] = {"rdp:5", "rdp:7", "rdp:13", "rdp:17", "rdp"};
    static const unsigned primes[] = {5, 7, 13, 17, 17};
    for (size_t i = 0; i < COUNT_OF(names); i++) {
        unsigned p = primes[i], fewest = 2 * p * p - 6 * p + 4;
        struct code *code = must_build(names[i], p + 1);
        struct reference model;
        struct plan plan;
        reference_init(&model, code, p);
        MUST(reference_verify(&model, &(struct plan_request){.dirty = data_pages_of(code)}, &plan));
        CU_ASSERT_EQUAL(plan.element_xors, fewest);
        for (uint64_t lost = 3; lost < BIT(p + 1); lost = next_combination(lost)) {
            struct page_set pages = pages_of_columns(code, lost);
            MUST(reference_verify(&model, &(struct plan_request){.faulty = pages, .want = pages}, &plan));
            CU_ASSERT_EQUAL(plan.element_xors, fewest);
        }
        reference_free(&model);
        code_free(code);
    }
}

TEST(a_page_overwrite_on_rdp_reads_three_pages_at_most_and_writes_three)
{
    for (unsigned width = 4; width <= CODE_WIDTH_MAX; width++) {
        struct code *code = must_build("rdp", width);
        struct reference model;
        reference_init(&model, code, width);
        for (unsigned i = 0; i < code->data_pages; i++) {
            struct plan plan;
            MUST(reference_verify(&model, &(struct plan_request){.dirty = {{BIT(code->data_page[i])}}},
                                  &plan));
            CU_ASSERT(page_set_count(&plan.read) <= 3 && page_set_count(&plan.produced) == 2);
        }
        reference_free(&model);
        code_free(code);
    }
}

/* Pages read to rebuild each required column in turn, over a whole rotation. */
static unsigned rebuild_reads(const struct code *code)
{
    unsigned reads = 0;
    MUST(code->variants > 0);
    for (unsigned variant = 0; variant < code->variants; variant++) {
        struct reference model;
        reference_init(&model, code_for_stripe(code, variant), 1);
        for (unsigned column = 0; column < code->width - code->optional; column++) {
            struct page_set pages = pages_of_columns(code, BIT(column));
            struct plan plan;
            MUST(reference_verify(&model, &(struct plan_request){.faulty = pages, .want = pages}, &plan));
            reads += page_set_count(&plan.read);
        }
        reference_free(&model);
    }
    return reads / code->variants;
}

TEST(partial_parity_cuts_the_reads_of_a_rebuild)
{
    struct code *base = must_build("raid5", 9), *code;
    static const unsigned reads[] = {[2] = 5 * 5 + 4 * 4, [3] = 6 * 3 + 3 * 4, [4] = 3 * 3 + 4 * 2 + 2 * 4};
    CU_ASSERT_EQUAL(rebuild_reads(base), 9 * 8);
    for (unsigned parts = 2; parts <= 4; parts++) {
        for (unsigned vertical = 0; vertical < 2; vertical++) {
            MUST(!code_add_partial_parity(base, parts, vertical, &code, NULL));
            CU_ASSERT_EQUAL(rebuild_reads(code), reads[parts]);
            CU_ASSERT(code->tolerance == 1 && code->optional == parts - 1 && !code_survives(code, 0x101));
            code_free(code);
        }
    }
    code_free(base);
}

TEST(vertical_partial_parity_recovers_a_loss_on_each_side)
{
    struct code *base = must_build("raid5", 9), *code;
    MUST(!code_add_partial_parity(base, 2, true, &code, NULL));
    for (uint64_t stripe = 0; stripe < 18; stripe++) {
        struct reference model;
        reference_init(&model, code_for_stripe(code, stripe), stripe);
        for (uint64_t lost = 3; lost < BIT(9); lost = next_combination(lost)) {
            struct plan_request request = {0};
            struct plan plan;
            BITS_EACH (position, lost)
                page_set_add(&request.faulty, code_column(code, stripe, position));
            request.want = request.faulty;
            MUST(reference_verify(&model, &request, &plan));
            CU_ASSERT_EQUAL(page_set_empty(&plan.lost), bit_count(lost & 0x1f) == 1);
        }
        reference_free(&model);
    }
    code_free(code);
    code_free(base);
}

TEST(repairs_stay_local_where_the_code_allows)
{
    static const struct {
        const char *name;
        unsigned width, reads;
    } cases[] = {{"raid51", 12, 12}, {"mirror", 5, 5}, {"rdp", 8, 8 * 6}, {"weaver3", 16, 16 * 2 * 3}};
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct code *code = must_build(cases[i].name, cases[i].width);
        CU_ASSERT(rebuild_reads(code) <= cases[i].reads);
        code_free(code);
    }
}

TEST(a_borrowed_plan_outlives_eviction_and_its_planner)
{
    struct code *code = must_build("raid5", 16);
    struct planner *planner = planner_create(code);
    struct plan_request request = {.faulty = {{1}}, .want = {{1}}};
    const struct plan *held = planner_plan(planner, &request), *again = planner_plan(planner, &request);
    CU_ASSERT_PTR_EQUAL(held, again);
    plan_release(again);
    for (uint64_t want = 2; want < 20000; want++) {
        const struct plan *plan = planner_plan(planner, &(struct plan_request){.want = {{want}}});
        MUST(plan && plan->read.word[0] == want);
        plan_release(plan);
    }
    again = planner_plan(planner, &request);
    CU_ASSERT_PTR_NOT_EQUAL(held, again);
    plan_release(again);
    planner_destroy(planner);
    CU_ASSERT_EQUAL(held->read.word[0], 0xfffe);
    plan_release(held);
    code_free(code);
}

static void check_kernels(const struct code *code)
{
    struct reference model;
    reference_init(&model, code, 3);
    for (size_t i = 0; xor_kernel(i); i++) {
        planner_destroy(model.planner);
        model.planner = planner_create_with(code, xor_kernel(i));
        for (unsigned round = 0; round < 20; round++) {
            struct plan_request request = random_request(&model);
            reference_verify(&model, &request, NULL);
        }
    }
    reference_free(&model);
}

TEST(every_kernel_agrees_with_the_reference)
{
    size_t count = 0;
    while (xor_kernel(count))
        count++;
    MUST(count > 0);
    CU_ASSERT_STRING_EQUAL(xor_kernel(count - 1)->name, "portable");
#ifdef __x86_64__
    CU_ASSERT_EQUAL(count > 1, !!__builtin_cpu_supports("avx2"));
#endif
    each_sample_code(check_kernels);
}

TEST(the_neighbourhood_is_a_window_around_the_victim)
{
    static const uint32_t rows[] = {0, 3, 4, 5, 7, 8, UINT32_MAX};
    static const size_t cases[][4] = {
        {3, 0, 3, 4}, {3, 2, 1, 5}, {0, 2, 0, 1}, {6, 9, 6, 7}, {1, UINT32_MAX, 0, 7}};
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        size_t first, end;
        plan_neighbourhood(rows, COUNT_OF(rows), cases[i][0], cases[i][1], &first, &end);
        CU_ASSERT(first == cases[i][2] && end == cases[i][3]);
    }
}
