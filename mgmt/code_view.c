/* A code as JSON, in the form that a code file has, with a drawing. */
#include "mgmt/code_view.h"

#include "mgmt/code_json.h"
#include "mgmt/common/json.h"
#include "reo/plan/plan.h"

#define STRIPES_SHOWN 4

void code_usual_labels(const struct code *code, struct code_labels *labels)
{
    unsigned data = 0, parity = 0;
    bool lettered = code->pages - code->data_pages <= 3 * code->height;
    PAGE_SET_EACH (page, &code->parity)
        lettered &= page_set_has(&code->parity, page - page % code->height + (page + 1) % code->height);
    for (unsigned helper = 0; helper < CODE_HELPERS_MAX; helper++)
        snprintf(labels->helper[helper], sizeof(labels->helper[helper]), "S%u", helper + 1);
    for (unsigned page = 0; page < code->pages; page++) {
        char *label = labels->page[page];
        if (!page_set_has(&code->parity, page))
            snprintf(label, sizeof(*labels->page), "D%u", ++data);
        else if (!lettered)
            snprintf(label, sizeof(*labels->page), "P%u", ++parity);
        else if (code->height == 1)
            snprintf(label, sizeof(*labels->page), "%c", 'P' + parity++);
        else
            snprintf(label, sizeof(*labels->page), "%c%u", 'P' + parity++ / code->height,
                     page % code->height + 1);
    }
}

void drawing_start(struct drawing *drawing)
{
    drawing->out = open_memstream(&drawing->text, &drawing->length);
    REQUIRE(drawing->out);
}

json_t *drawing_finish(struct drawing *drawing)
{
    json_t *lines = json_array();
    REQUIRE(fclose(drawing->out) == 0);
    for (const char *line = drawing->text; *line;) {
        size_t length = strcspn(line, "\n"), shown = length;
        while (shown && line[shown - 1] == ' ')
            shown--;
        json_array_append_new(lines, json_stringn(line, shown));
        line += length + (line[length] != 0);
    }
    free(drawing->text);
    return lines;
}

struct code_view {
    const struct code *code;
    struct code_draft *draft;
    const struct code_labels *labels;
};

static json_t *element_name(const struct code_view *view, unsigned element, bool whole_page)
{
    unsigned parts = view->code->page_elements;
    if (element >= CODE_HELPER(0))
        return json_string(view->labels->helper[element - CODE_HELPER(0)]);
    const char *page = view->labels->page[element / parts];
    return whole_page || parts == 1 ? json_string(page) : json_sprintf("%s.%u", page, element % parts);
}

/* Whether a parity page is the XOR of whole pages, so that one equation says it all. */
static bool sums_whole_pages(const struct code_view *view, unsigned page)
{
    unsigned parts = view->code->page_elements, first = page * parts;
    for (unsigned part = 0; part < parts; part++) {
        for (unsigned term = 0; term < CODE_ELEMENTS_MAX; term++) {
            bool aligned = term < CODE_HELPER(0) && term % parts == part;
            if (draft_has(view->draft, first + part, term) !=
                (aligned && draft_has(view->draft, first, term - part)))
                return false;
        }
    }
    return true;
}

static json_t *equations(const struct code_view *view, unsigned first, unsigned end)
{
    json_t *all = json_object();
    unsigned parts = view->code->page_elements;
    for (unsigned element = first; element < end; element++) {
        if (!view->draft->defined[element])
            continue;
        bool whole =
            element < CODE_HELPER(0) && element % parts == 0 && sums_whole_pages(view, element / parts);
        json_t *name = element_name(view, element, whole), *terms = json_array();
        for (unsigned term = 0; term < CODE_ELEMENTS_MAX; term++)
            if (draft_has(view->draft, element, term))
                json_array_append_new(terms, element_name(view, term, whole));
        json_object_set_new(all, json_string_value(name), terms);
        json_decref(name);
        element += whole ? parts - 1 : 0;
    }
    return all;
}

static json_t *columns(const struct code_view *view)
{
    json_t *all = json_array();
    for (unsigned page = 0; page < view->code->pages; page++) {
        if (page % view->code->height == 0)
            json_array_append_new(all, json_array());
        json_array_append_new(json_array_get(all, page / view->code->height),
                              json_string(view->labels->page[page]));
    }
    return all;
}

static unsigned stripes_shown(const struct code *code)
{
    return code->shift && code->height <= 2 ? STRIPES_SHOWN : 1 + !!code->shift;
}

static json_t *stripes(const struct code *code)
{
    json_t *all = json_array();
    for (unsigned stripe = 0; stripe < stripes_shown(code); stripe++) {
        json_t *members = json_array();
        for (unsigned position = 0; position < code->width; position++)
            json_array_append_new(members, json_integer(code_column(code, stripe, position) + 1));
        json_array_append_new(all, members);
    }
    return all;
}

static unsigned encode_xors(const struct code *code)
{
    struct planner *planner = planner_create(code);
    struct plan_request request = {.dirty = page_set_below(code->pages)};
    page_set_subtract(&request.dirty, &code->parity);
    const struct plan *plan = planner_plan_strategy(planner, &request, &code->parity);
    unsigned xors = plan->element_xors;
    plan_release(plan);
    planner_destroy(planner);
    return xors;
}

static void draw_stripes(const struct code_view *view, FILE *out)
{
    const struct code *code = view->code;
    int cell = 0;
    for (unsigned page = 0; page < code->pages; page++)
        cell = (int)max_u64(cell, strlen(view->labels->page[page]) + 2);
    fprintf(out, "member    ");
    for (unsigned position = 0; position < code->width; position++)
        fprintf(out, "%-*u", cell, position + 1);
    for (unsigned row = 0; row < stripes_shown(code) * code->height; row++) {
        unsigned stripe = row / code->height, line = row % code->height;
        if (line)
            fprintf(out, "\n          ");
        else
            fprintf(out, "\nstripe %-3u", stripe + 1);
        for (unsigned position = 0; position < code->width; position++)
            fprintf(out, "%-*s", cell,
                    view->labels->page[code_column(code, stripe, position) * code->height + line]);
    }
    fprintf(out, "\n\n");
}

static void draw_equations(json_t *all, FILE *out)
{
    const char *name;
    json_t *terms;
    json_object_foreach (all, name, terms) {
        fprintf(out, "%s", name);
        for (size_t i = 0; i < json_array_size(terms); i++)
            fprintf(out, " %c %s", i ? '^' : '=', json_string_value(json_array_get(terms, i)));
        fprintf(out, "\n");
    }
}

static json_t *draw(const struct code_view *view, json_t *reply)
{
    const struct code *code = view->code;
    struct drawing drawing;
    drawing_start(&drawing);
    fprintf(drawing.out, "%s on %u member%s: survives %u lost, %.0f%% of the room holds data\n", code->name,
            code->width, code->width == 1 ? "" : "s", code->tolerance,
            100.0 * code->data_pages / code->pages);
    if (code->page_elements > 1)
        fprintf(drawing.out, "each page is %u elements of %u bytes, written %s.0 to %s.%u\n",
                code->page_elements, PAGE_BYTES / code->page_elements, view->labels->page[0],
                view->labels->page[0], code->page_elements - 1);
    fprintf(drawing.out, "\n");
    draw_stripes(view, drawing.out);
    draw_equations(json_object_get(reply, "helpers"), drawing.out);
    draw_equations(json_object_get(reply, "parity"), drawing.out);
    return drawing_finish(&drawing);
}

static const char *rotation_name(const struct code *code)
{
    if (!code->shift)
        return "none";
    return code->shift < 0 ? "left" : "right";
}

json_t *code_to_json(const struct code *code, const struct code_labels *labels)
{
    struct code_view view = {.code = code, .draft = code_to_draft(code), .labels = labels};
    json_t *reply = json_object();
    set_text(reply, "name", code->name);
    set_number(reply, "width", code->width);
    set_number(reply, "height", code->height);
    set_number(reply, "page_elements", code->page_elements);
    set_number(reply, "element_bytes", PAGE_BYTES / code->page_elements);
    set_text(reply, "rotation", rotation_name(code));
    set_number(reply, "shift", abs(code->shift));
    set_number(reply, "rotated_columns", code->rotated);
    set_number(reply, "tolerance", code->tolerance);
    set_number(reply, "data_pages", code->data_pages);
    set_number(reply, "parity_pages", code->pages - code->data_pages);
    json_object_set_new(reply, "efficiency", json_real((double)code->data_pages / code->pages));
    set_number(reply, "encode_xors", encode_xors(code));
    set_text(reply, "kernel", xor_kernel(0)->name);
    json_object_set_new(reply, "columns", columns(&view));
    json_object_set_new(reply, "helpers", equations(&view, CODE_HELPER(0), CODE_ELEMENTS_MAX));
    json_object_set_new(reply, "parity", equations(&view, 0, CODE_STORED_MAX));
    json_object_set_new(reply, "stripes", stripes(code));
    json_object_set_new(reply, "drawing", draw(&view, reply));
    free(view.draft);
    return reply;
}
