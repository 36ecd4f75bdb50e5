#include "tests/unit/codes/reference.h"

#include <stdio.h>

/* The span of some elements, as sums of data elements: at most one vector for each leading bit. */
struct span {
    struct element_set vector[CODE_STORED_MAX];
    bool present[CODE_STORED_MAX];
};

struct code *must_build(const char *name, unsigned width)
{
    struct code *code = NULL;
    struct error err;
    if (code_builtin(name, width, ROTATE_DEFAULT, &code, &err))
        fprintf(stderr, "%s at width %u: %s\n", name, width, err.message);
    MUST(code);
    return code;
}

void each_sample_code(void (*test)(const struct code *code))
{
    static const struct {
        const char *name;
        unsigned width, parts;
    } samples[] = {
        {"raid0", 3, 0},   {"mirror", 4, 0},     {"raid10", 6, 0},     {"raid4", 4, 0},    {"raid5", 7, 0},
        {"rdp", 4, 0},     {"rdp", 8, 0},        {"rdp", 20, 0},       {"rdp:5", 6, 0},    {"rdp:7", 6, 0},
        {"evenodd", 6, 0}, {"evenodd:5", 7, 0},  {"xcode", 5, 0},      {"xcode", 9, 0},    {"evenodd3", 7, 0},
        {"weaver3", 7, 0}, {"evenodd3:5", 8, 0}, {"cauchy:4+3", 7, 0}, {"weaver3", 10, 0}, {"raid51", 8, 0},
        {"raid5", 9, 2},   {"rdp", 8, 3},        {"xcode", 7, 2},
    };
    for (size_t i = 0; i < COUNT_OF(samples); i++) {
        struct code *base = must_build(samples[i].name, samples[i].width), *partial = NULL;
        if (samples[i].parts)
            MUST(!code_add_partial_parity(base, samples[i].parts, samples[i].parts == 3, &partial, NULL));
        test(partial ? code_for_stripe(partial, 1) : base);
        code_free(partial);
        code_free(base);
    }
}

static unsigned below(uint64_t *seed, unsigned limit)
{
    return mix_u64(++*seed) % limit;
}

/* Elements get their equations in a random order, and name only those before them. */
static void add_random_equations(struct code_draft *draft, uint64_t *seed)
{
    unsigned known[CODE_ELEMENTS_MAX], pending[CODE_ELEMENTS_MAX], known_count = 0, pending_count = 0;
    unsigned parts = draft->page_elements, sparseness = 2 + below(seed, 6);
    for (unsigned page = 0; page < draft->width * draft->height; page++) {
        bool parity = below(seed, 2);
        for (unsigned element = page * parts; element < (page + 1) * parts; element++)
            *(parity ? &pending[pending_count++] : &known[known_count++]) = element;
    }
    for (unsigned helper = 0; helper < draft->helpers; helper++)
        pending[pending_count++] = CODE_HELPER(helper);
    while (pending_count) {
        unsigned pick = below(seed, pending_count), element = pending[pick];
        pending[pick] = pending[--pending_count];
        for (unsigned i = 0; i < known_count; i++)
            if (!below(seed, sparseness))
                draft_add(draft, element, known[i]);
        known[known_count++] = element;
    }
}

struct code *random_code(uint64_t seed)
{
    struct code *code = NULL;
    for (seed <<= 32; !code;) {
        struct code_draft *draft = must_alloc(sizeof(*draft));
        text_copy(draft->name, sizeof(draft->name), "random");
        draft->width = 2 + below(&seed, 6);
        draft->height = 1 + below(&seed, 3);
        draft->page_elements = 1U << below(&seed, 3);
        draft->helpers = below(&seed, 3);
        draft->rotated = 1 + below(&seed, draft->width);
        draft->shift = (int)below(&seed, draft->rotated);
        add_random_equations(draft, &seed);
        code_make(draft, &code, NULL);
        free(draft);
    }
    return code;
}

bool same_encoding(const struct code *a, const struct code *b)
{
    struct encoder first = {.bytes = must_alloc(CODE_ENCODED_BYTES_MAX), .size = CODE_ENCODED_BYTES_MAX};
    struct encoder second = {.bytes = must_alloc(CODE_ENCODED_BYTES_MAX), .size = CODE_ENCODED_BYTES_MAX};
    code_encode(a, &first);
    code_encode(b, &second);
    bool same = !first.failed && first.used == second.used && !memcmp(first.bytes, second.bytes, first.used);
    free(first.bytes);
    free(second.bytes);
    return same;
}

struct page_set pages_of_columns(const struct code *code, uint64_t columns)
{
    struct page_set pages = {0};
    for (unsigned page = 0; page < code->pages; page++)
        if (columns & BIT(page / code->height))
            page_set_add(&pages, page);
    return pages;
}

struct page_set data_pages_of(const struct code *code)
{
    struct page_set pages = page_set_below(code->pages);
    page_set_subtract(&pages, &code->parity);
    return pages;
}

bool same_pages(const struct page_set *a, const struct page_set *b)
{
    return !memcmp(a, b, sizeof(*a));
}

uint64_t next_combination(uint64_t mask)
{
    uint64_t lowest = mask & -mask, carried = mask + lowest;
    return mask ? carried | ((mask ^ carried) / lowest) >> 2 : UINT64_MAX;
}

uint64_t reference_random(struct reference *model, uint64_t below)
{
    return mix_u64(++model->random) % below;
}

static void fill_random(struct reference *model, uint8_t *page)
{
    uint64_t word = reference_random(model, UINT64_MAX);
    for (size_t at = 0; at < PAGE_BYTES; at += sizeof(word)) {
        word = mix_u64(word + at);
        memcpy(page + at, &word, sizeof(word));
    }
}

static void add_set(struct element_set *sum, const struct element_set *other)
{
    for (size_t w = 0; w < COUNT_OF(sum->word); w++)
        sum->word[w] ^= other->word[w];
}

static void expand(struct reference *model, const struct code_draft *draft, unsigned element, bool *done)
{
    if (done[element])
        return;
    done[element] = true;
    if (!draft->defined[element]) {
        model->generator[element].word[element / 64] = BIT(element % 64);
        return;
    }
    for (unsigned term = 0; term < CODE_ELEMENTS_MAX; term++) {
        if (draft_has(draft, element, term)) {
            expand(model, draft, term, done);
            add_set(&model->generator[element], &model->generator[term]);
        }
    }
}

void reference_init(struct reference *model, const struct code *code, uint64_t seed)
{
    *model = (struct reference){.code = code, .planner = planner_create(code), .random = seed << 32};
    model->generator = must_alloc(CODE_ELEMENTS_MAX * sizeof(*model->generator));
    model->pages = must_alloc(code->pages * PAGE_BYTES);
    model->spare = must_alloc(4 * code->pages * PAGE_BYTES + 1);
    model->span = must_alloc(sizeof(*model->span));
    struct code_draft *draft = code_to_draft(code);
    bool done[CODE_ELEMENTS_MAX] = {false};
    for (unsigned element = 0; element < code->pages * code->page_elements; element++)
        expand(model, draft, element, done);
    free(draft);
    for (unsigned page = 0; page < code->pages; page++)
        fill_random(model, model->pages + page * PAGE_BYTES);
    reference_encode(model, model->pages);
}

void reference_free(struct reference *model)
{
    planner_destroy(model->planner);
    free(model->generator);
    free(model->pages);
    free(model->spare);
    free(model->span);
}

void reference_encode(const struct reference *model, uint8_t *pages)
{
    unsigned parts = model->code->page_elements;
    size_t words = PAGE_BYTES / parts / sizeof(uint64_t);
    uint64_t *all = (uint64_t *)pages;
    PAGE_SET_EACH (page, &model->code->parity) {
        memset(pages + page * PAGE_BYTES, 0, PAGE_BYTES);
        for (unsigned element = page * parts; element < (page + 1) * parts; element++)
            for (size_t w = 0; w < CODE_STORED_MAX / 64; w++)
                BITS_EACH (bit, model->generator[element].word[w])
                    for (size_t i = 0; i < words; i++)
                        all[element * words + i] ^= all[(w * 64 + bit) * words + i];
    }
}

static bool in_span(struct span *span, struct element_set vector, bool extend)
{
    for (unsigned w = 0; w < CODE_STORED_MAX / 64; w++) {
        while (vector.word[w]) {
            unsigned lead = w * 64 + (unsigned)__builtin_ctzll(vector.word[w]);
            if (!span->present[lead]) {
                span->present[lead] = extend;
                span->vector[lead] = vector;
                return false;
            }
            add_set(&vector, &span->vector[lead]);
        }
    }
    return true;
}

static struct span *span_without(const struct reference *model, const struct page_set *faulty)
{
    struct span *span = model->span;
    unsigned parts = model->code->page_elements;
    memset(span->present, 0, sizeof(span->present));
    for (unsigned element = 0; element < model->code->pages * parts; element++)
        if (!page_set_has(faulty, element / parts))
            in_span(span, model->generator[element], true);
    return span;
}

/* Of these pages, those that the span does not determine once the `ignored` data pages are taken out. */
static struct page_set undetermined(const struct reference *model, struct span *span,
                                    const struct page_set *pages, const struct page_set *ignored)
{
    unsigned parts = model->code->page_elements;
    struct page_set result = {0};
    PAGE_SET_EACH (page, pages) {
        for (unsigned element = page * parts; element < (page + 1) * parts; element++) {
            struct element_set vector = model->generator[element];
            PAGE_SET_EACH (other, ignored)
                vector.word[other * parts / 64] &= ~((BIT(parts) - 1) << (other * parts % 64));
            if (!in_span(span, vector, false))
                page_set_add(&result, page);
        }
    }
    return result;
}

struct page_set reference_lost(const struct reference *model, const struct page_set *faulty)
{
    return undetermined(model, span_without(model, faulty), faulty, &(struct page_set){0});
}

/* The codeword before and after a request, and what a plan for it must say. */
struct expectation {
    uint8_t *before, *after;
    struct page_set lost, produced, outdated;
    bool possible;
};

static void expect(struct reference *model, const struct plan_request *request, struct expectation *expected)
{
    const struct code *code = model->code;
    size_t bytes = code->pages * PAGE_BYTES;
    expected->before = memcpy(model->spare, model->pages, bytes);
    PAGE_SET_EACH (page, &request->blank)
        memset(expected->before + page * PAGE_BYTES, 0, PAGE_BYTES);
    if (!page_set_empty(&request->blank))
        reference_encode(model, expected->before);
    expected->after = memcpy(model->spare + bytes, expected->before, bytes);
    PAGE_SET_EACH (page, &request->dirty)
        fill_random(model, expected->after + page * PAGE_BYTES);
    if (!page_set_empty(&request->dirty))
        reference_encode(model, expected->after);
    PAGE_SET_EACH (page, &code->parity) {
        bool changed = memcmp(expected->before + page * PAGE_BYTES, expected->after + page * PAGE_BYTES,
                              PAGE_BYTES) != 0;
        if (page_set_has(&request->skip, page) ? changed : changed || page_set_has(&request->renew, page))
            page_set_add(page_set_has(&request->skip, page) ? &expected->outdated : &expected->produced,
                         page);
    }
    struct page_set faulty = request->faulty;
    page_set_subtract(&faulty, &request->blank);
    page_set_subtract(&faulty, &request->cached);
    struct span *span = span_without(model, &faulty);
    expected->lost = undetermined(model, span, &request->want, &(struct page_set){0});
    struct page_set impossible = undetermined(model, span, &expected->produced, &request->dirty);
    expected->possible = page_set_empty(&impossible);
}

/* Hands plan_run only the pages that it may touch, at odd addresses, and compares all of them afterwards. */
static void run_and_compare(const struct code *code, const struct plan_request *request,
                            const struct plan *plan, const struct expectation *expected)
{
    uint8_t *buffers[2][CODE_PAGES_MAX] = {{NULL}};
    uint8_t *memory = expected->after + code->pages * PAGE_BYTES;
    const uint8_t *truth[2] = {expected->before, expected->after};
    struct page_set inputs[2] = {plan->read, request->dirty}, outputs[2] = {plan->rebuilt, plan->produced};
    page_set_join(&inputs[0], &request->cached);
    for (unsigned side = 0; side < 2; side++) {
        uint8_t *base = memory + 1 + side * code->pages * PAGE_BYTES;
        PAGE_SET_EACH (page, &inputs[side])
            buffers[side][page] =
                memcpy(base + page * PAGE_BYTES, truth[side] + page * PAGE_BYTES, PAGE_BYTES);
        PAGE_SET_EACH (page, &outputs[side])
            buffers[side][page] = memset(base + page * PAGE_BYTES, 0xa5, PAGE_BYTES);
    }
    plan_run(plan, buffers[0], buffers[1]);
    bool right = true;
    for (unsigned page = 0; page < code->pages; page++) {
        for (unsigned side = 0; side < 2; side++)
            right &= !buffers[side][page] ||
                     !memcmp(buffers[side][page], truth[side] + page * PAGE_BYTES, PAGE_BYTES);
        right &= !page_set_has(&request->want, page) || buffers[0][page] || page_set_has(&plan->lost, page);
    }
    if (!right)
        fprintf(stderr, "wrong pages from %s at width %u\n", code->name, code->width);
    MUST(right);
}

bool reference_verify(struct reference *model, const struct plan_request *request, struct plan *copy)
{
    struct expectation expected = {0};
    expect(model, request, &expected);
    const struct plan *plan = planner_plan(model->planner, request);
    CU_ASSERT_EQUAL(plan != NULL, expected.possible);
    if (plan) {
        CU_ASSERT(same_pages(&plan->lost, &expected.lost));
        CU_ASSERT(same_pages(&plan->produced, &expected.produced));
        CU_ASSERT(same_pages(&plan->outdated, &expected.outdated));
        CU_ASSERT(!page_set_meets(&plan->read, &request->faulty) &&
                  !page_set_meets(&plan->read, &request->blank));
        CU_ASSERT(!page_set_meets(&plan->read, &request->cached) &&
                  !page_set_meets(&plan->rebuilt, &request->cached));
        run_and_compare(model->code, request, plan, &expected);
        if (copy)
            *copy = *plan;
    }
    plan_release(plan);
    return plan != NULL;
}
