/* Which codes suit some disks, and what each would cost. The figures are the planner's own. */
#include "mgmt/handlers.h"
#include "reo/plan/plan.h"

#include <stdio.h>

#define CHOICES_MAX 8
#define USUAL_WIDTH_MAX 16 /* wider stripes gain little room, and cost much in a rebuild */

struct choice {
    char name[CODE_NAME_BYTES];
    unsigned width;
    struct code *code;
    double write_ios, rebuild_columns;
};

struct choices {
    struct choice at[CHOICES_MAX];
    size_t count;
};

static void add_choice(struct choices *choices, unsigned width, const char *name)
{
    struct choice *choice = &choices->at[choices->count++];
    text_copy(choice->name, sizeof choice->name, name);
    choice->width = width;
}

static void list_choices(struct choices *choices, unsigned width)
{
    char name[CODE_NAME_BYTES];
    if (width == 1)
        add_choice(choices, 1, "raid0");
    if (width >= 2)
        add_choice(choices, 2, "mirror:2");
    if (width >= 3) {
        add_choice(choices, 3, "mirror:3");
        add_choice(choices, width, "raid5");
    }
    if (width >= 4)
        add_choice(choices, width, "rdp");
    snprintf(name, sizeof name, "cauchy:%u+3", width - 3);
    if (width >= 6)
        add_choice(choices, width, name);
    snprintf(name, sizeof name, "lrc:%u+2+2", width - 4);
    if (width >= 10)
        add_choice(choices, width, name);
}

/* Over all data pages, and over all columns. */
static void weigh(struct choice *choice)
{
    const struct code *code = choice->code;
    struct planner *planner = planner_create(code);
    for (unsigned i = 0; i < code->data_pages; i++) {
        struct plan_request request = {0};
        page_set_add(&request.dirty, code->data_page[i]);
        const struct plan *plan = planner_plan(planner, &request);
        choice->write_ios +=
            (page_set_count(&plan->read) + page_set_count(&plan->produced) + 1.0) / code->data_pages;
        plan_release(plan);
    }
    for (unsigned column = 0; code->tolerance && column < code->width; column++) {
        struct plan_request request = {0};
        for (unsigned page = column * code->height; page < (column + 1) * code->height; page++)
            page_set_add(&request.faulty, page);
        request.want = request.faulty;
        const struct plan *plan = planner_plan(planner, &request);
        choice->rebuild_columns += (double)page_set_count(&plan->read) / code->pages;
        plan_release(plan);
    }
    planner_destroy(planner);
}

static void build_choices(void *argument)
{
    struct choices *choices = argument;
    for (struct choice *choice = choices->at; choice < choices->at + choices->count; choice++) {
        if (code_builtin(choice->name, choice->width, ROTATE_DEFAULT, &choice->code, NULL) == 0)
            weigh(choice);
    }
}

static json_t *hundredths(double figure)
{
    return json_real((double)(int64_t)(figure * 100 + 0.5) / 100);
}

static json_t *choice_json(const struct choice *choice, const struct layout_preview *preview,
                           unsigned members)
{
    const struct code *code = choice->code;
    double of_one_member = (double)preview->capacity_bytes * code->pages / code->data_pages / members;
    json_t *object = json_object();
    set_layout(object, code, preview->strip_bytes);
    set_number(object, "capacity_bytes", preview->capacity_bytes);
    set_number(object, "survives", preview->survives);
    set_number(object, "survives_domains", preview->survives_domains);
    json_object_set_new(object, "small_write_ios", hundredths(choice->write_ios));
    json_object_set_new(object, "rebuild_columns", hundredths(choice->rebuild_columns));
    set_number(object, "rebuild_read_bytes", (int64_t)(of_one_member * choice->rebuild_columns));
    return object;
}

/* Two failures where the members allow it, and three from twelve on; then the most room. */
static bool is_better(const struct layout_preview *preview, const struct layout_preview *best, unsigned width)
{
    int wanted = width >= 12 ? 3 : 2;
    int has = preview->survives < wanted ? preview->survives : wanted,
        had = best->survives < wanted ? best->survives : wanted;
    bool whole_domain = preview->survives_domains > 0, had_domain = best->survives_domains > 0;
    if (whole_domain != had_domain)
        return whole_domain;
    return has != had ? has > had : preview->capacity_bytes > best->capacity_bytes;
}

int call_advise(struct api_call *call, struct pool_spec *spec, const json_t *locations)
{
    unsigned members = spec->member_count - spec->spare_count - spec->fast_count;
    int64_t asked = field_number(call->arguments, "width");
    if (asked > (int64_t)min_u64(members, CODE_WIDTH_MAX))
        return error_set(call->err, EINVAL, "the width is at most %u here",
                         (unsigned)min_u64(members, CODE_WIDTH_MAX));
    unsigned width = asked ? (unsigned)asked : (unsigned)min_u64(members, USUAL_WIDTH_MAX);
    struct choices choices = {0};
    list_choices(&choices, width);
    call_compute(call, build_choices, &choices);
    json_t *list = json_array();
    struct layout_preview best = {0};
    const struct code *advised = NULL;
    int status = 0;
    for (const struct choice *choice = choices.at; choice < choices.at + choices.count; choice++) {
        struct layout_preview preview;
        spec->code = choice->code;
        if (!choice->code || (status = call->host->pools->create(call->host->context, spec, locations, NULL,
                                                                 true, &preview, call->err)))
            continue;
        json_array_append_new(list, choice_json(choice, &preview, members));
        if (!advised || is_better(&preview, &best, width)) {
            best = preview;
            advised = choice->code;
        }
    }
    if (advised) {
        *call->err = (struct error){0};
        call_reply_preview(call, advised, &best);
        json_object_set(call->reply, "choices", list);
        json_object_set_new(call->reply, "pool", json_null());
        call_created(call, false);
    }
    json_decref(list);
    for (size_t i = 0; i < choices.count; i++)
        code_free(choices.at[i].code);
    return advised ? 0 : status;
}
