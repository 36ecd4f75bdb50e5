/* The plan for a read or write that a user describes, with its costs. */
#include "mgmt/code_json.h"
#include "mgmt/code_view.h"
#include "reo/plan/plan.h"

struct plan_question {
    const struct code *code;
    const json_t *json;
    struct error *err;
    const struct code_labels *labels;
    struct plan_request request;
    struct page_set lost_columns, computed; /* as pages */
};

static bool find_page(const struct plan_question *question, const char *word,
                      int (*compare)(const char *, const char *), struct page_set *pages)
{
    for (unsigned page = 0; page < question->code->pages; page++) {
        if (!compare(word, question->labels->page[page])) {
            page_set_add(pages, page);
            return true;
        }
    }
    return false;
}

static int add_page(struct plan_question *question, const char *word, struct page_set *pages)
{
    /* A user's labels may differ only in case. */
    if (find_page(question, word, strcmp, pages) || find_page(question, word, strcasecmp, pages))
        return 0;
    error_format(question->err, EINVAL, "%s has no page called \"%s\"", question->code->name, word);
    error_next(question->err, "reoctl code show draws the pages with their names");
    return EINVAL;
}

static int add_column(struct plan_question *question, const char *word, struct page_set *pages)
{
    const struct code *code = question->code;
    char *end;
    unsigned long column = strtoul(word, &end, 10);
    if (*end || column < 1 || column > code->width)
        return error_set(question->err, EINVAL, "\"%s\" is not a column from 1 to %u", word, code->width);
    for (unsigned line = 0; line < code->height; line++)
        page_set_add(pages, (column - 1) * code->height + line);
    return 0;
}

/* One word or number, several with commas, or a list of those. */
static int read_pages(struct plan_question *question, const char *key, struct page_set *pages)
{
    const json_t *value = json_object_get(question->json, key);
    size_t count = json_is_array(value) ? json_array_size(value) : value && !json_is_null(value);
    int status = 0;
    for (size_t i = 0; !status && i < count; i++) {
        const json_t *item = json_is_array(value) ? json_array_get(value, i) : value;
        char *text =
            json_is_string(item) ? strdup(json_string_value(item)) : json_dumps(item, JSON_ENCODE_ANY);
        char *rest = text, *word;
        REQUIRE(text);
        while (!status && (word = strtok_r(rest, ", ", &rest)))
            status = (pages == &question->lost_columns ? add_column : add_page)(question, word, pages);
        free(text);
    }
    if (status)
        error_context(question->err, "%s", key);
    return status;
}

static const char *word_at(const struct plan_question *question, const char *key, const char *otherwise)
{
    const json_t *value = json_object_get(question->json, key);
    if (!value || json_is_null(value))
        return otherwise;
    return json_is_string(value) ? json_string_value(value) : "";
}

static int read_optimizer(struct plan_question *question)
{
    static const char *const optimizers[] = {[OPTIMIZER_AUTO] = "auto",
                                             [OPTIMIZER_GRADIENT] = "gradient",
                                             [OPTIMIZER_BASELINE] = "baseline",
                                             [OPTIMIZER_EXHAUSTIVE] = "exhaustive"};
    struct plan_request *request = &question->request;
    const char *objective = word_at(question, "objective", "io");
    request->objective = strcmp(objective, "xor") ? OBJECTIVE_IO : OBJECTIVE_XOR;
    if (request->objective == OBJECTIVE_IO && strcmp(objective, "io") != 0)
        return error_set(question->err, EINVAL, "objective: must be io or xor");
    for (request->optimizer = 0; request->optimizer < COUNT_OF(optimizers); request->optimizer++)
        if (!strcmp(word_at(question, "optimizer", "auto"), optimizers[request->optimizer]))
            return 0;
    return error_set(question->err, EINVAL, "optimizer: must be auto, gradient, baseline or exhaustive");
}

static int read_question(struct plan_question *question)
{
    struct plan_request *request = &question->request;
    const struct page_set *parity = &question->code->parity;
    const struct {
        const char *key;
        struct page_set *pages;
    } lists[] = {{"read", &request->want},        {"write", &request->dirty},
                 {"cached", &request->cached},    {"blank", &request->blank},
                 {"faulty", &request->faulty},    {"lost", &question->lost_columns},
                 {"compute", &question->computed}};
    int status = read_optimizer(question);
    for (size_t i = 0; !status && i < COUNT_OF(lists); i++)
        status = read_pages(question, lists[i].key, lists[i].pages);
    if (status)
        return status;
    if (page_set_meets(&request->dirty, parity))
        return error_set(question->err, EINVAL,
                         "write: only data pages can be written; the plan adds the parity");
    struct page_set computed_data = question->computed;
    page_set_subtract(&computed_data, parity);
    if (!page_set_empty(&computed_data))
        return error_set(question->err, EINVAL, "compute: only parity pages can be computed");
    if (page_set_empty(&request->want) && page_set_empty(&request->dirty))
        return error_set(question->err, EINVAL, "name some pages to read or to write, such as D1");
    request->skip = question->lost_columns;
    page_set_join(&request->faulty, &question->lost_columns);
    return 0;
}

/* Adds a list of pages to the reply, and draws it unless it is empty. */
static void put_pages(const struct plan_question *question, json_t *reply, FILE *out, const char *key,
                      const struct page_set *pages)
{
    json_t *list = json_array();
    PAGE_SET_EACH (page, pages) {
        if (!json_array_size(list))
            fprintf(out, "%-10s", key);
        fprintf(out, " %s", question->labels->page[page]);
        json_array_append_new(list, json_string(question->labels->page[page]));
    }
    fputs(json_array_size(list) ? "\n" : "", out);
    json_object_set_new(reply, key, list);
}

static json_t *describe_plan(const struct plan_question *question, const struct plan *plan)
{
    struct page_set written = question->request.dirty, incremented = plan->produced;
    page_set_join(&written, &plan->produced);
    page_set_subtract(&written, &question->lost_columns);
    page_set_subtract(&incremented, &plan->computed);
    json_t *strategy = json_object();
    PAGE_SET_EACH (page, &plan->produced)
        json_object_set_new(strategy, question->labels->page[page],
                            json_string(page_set_has(&plan->computed, page) ? "compute" : "increment"));
    json_t *reply = json_pack("{so si si si si}", "strategy", strategy, "io_cost", plan->io_cost, "xor_cost",
                              plan->xor_cost, "cached_xor_cost", plan->cached_xor_cost, "element_xors",
                              plan->element_xors);
    struct drawing drawing;
    drawing_start(&drawing);
    put_pages(question, reply, drawing.out, "read", &plan->read);
    put_pages(question, reply, drawing.out, "rebuilt", &plan->rebuilt);
    put_pages(question, reply, drawing.out, "lost", &plan->lost);
    put_pages(question, reply, drawing.out, "increment", &incremented);
    put_pages(question, reply, drawing.out, "compute", &plan->computed);
    put_pages(question, reply, drawing.out, "write", &written);
    fprintf(drawing.out, "%-10s IOC %u, XOR %u (%u through the processor's cache), %u XORs of %u bytes\n",
            "cost", plan->io_cost, plan->xor_cost, plan->cached_xor_cost, plan->element_xors,
            PAGE_BYTES / question->code->page_elements);
    json_object_set_new(reply, "drawing", drawing_finish(&drawing));
    return reply;
}

int code_plan_json(const struct code *code, const struct code_labels *labels, const json_t *request,
                   json_t **reply, struct error *err)
{
    struct plan_question question = {.code = code, .json = request, .err = err, .labels = labels};
    int status = read_question(&question);
    if (status)
        return status;
    struct planner *planner = planner_create(code);
    const struct plan *plan = page_set_empty(&question.computed)
                                  ? planner_plan(planner, &question.request)
                                  : planner_plan_strategy(planner, &question.request, &question.computed);
    if (plan)
        *reply = describe_plan(&question, plan);
    else
        status = error_set(err, EINVAL, "no plan exists: too much is lost to keep the parity right");
    plan_release(plan);
    planner_destroy(planner);
    return status;
}
