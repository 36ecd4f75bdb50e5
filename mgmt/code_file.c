/* A user's code, from JSON to a draft. Every message says which part of the file it is about. */
#include "mgmt/code_json.h"
#include "mgmt/common/json.h"

#include <ctype.h>
#include <stdio.h>

#define LABEL_CHARACTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_-'"

struct reader {
    json_t *document;
    struct code_draft *draft;
    struct error *err;
    json_t *elements; /* a page's or helper's name -> its first element */
    struct code_labels *labels;
};

/* A whole page, one of its elements, or a helper. */
struct reference {
    unsigned first, count;
};

static void describe(const void *context, unsigned element, char *text, size_t size)
{
    const struct reader *reader = context;
    unsigned parts = reader->draft->page_elements;
    if (element >= CODE_HELPER(0))
        snprintf(text, size, "helpers: %s", reader->labels->helper[element - CODE_HELPER(0)]);
    else if (parts == 1)
        snprintf(text, size, "parity: %s", reader->labels->page[element]);
    else
        snprintf(text, size, "parity: %s.%u", reader->labels->page[element / parts], element % parts);
}

static int check_keys(struct reader *reader)
{
    /* From "width" on they are what `reoctl code show` adds, so that its output can be edited and used. */
    static const char *const known[] = {
        "name",         "comment",         "columns",     "parity", "helpers", "page_elements", "rotation",
        "shift",        "rotated_columns", "tolerance",   "width",  "height",  "element_bytes", "data_pages",
        "parity_pages", "efficiency",      "encode_xors", "kernel", "stripes", "drawing"};
    const char *key;
    json_t *value;
    if (!json_is_object(reader->document))
        return error_set(reader->err, EINVAL, "a code is an object with \"columns\" and \"parity\"");
    json_object_foreach (reader->document, key, value) {
        size_t i = 0;
        while (i < COUNT_OF(known) && strcmp(key, known[i]) != 0)
            i++;
        if (i == COUNT_OF(known))
            return error_set(reader->err, EINVAL,
                             "unknown key \"%.40s\": a code has name, comment, columns, parity, helpers, "
                             "page_elements, rotation, shift, rotated_columns and tolerance",
                             key);
    }
    return 0;
}

/* Leaves *number as it is if the key is absent. */
static int read_number(struct reader *reader, const char *key, unsigned most, unsigned *number)
{
    json_t *value = json_object_get(reader->document, key);
    if (!value)
        return 0;
    double given = json_number_value(value);
    bool in_range = json_is_number(value) && given >= 0 && given <= most;
    if (!in_range || given != (unsigned)given)
        return error_set(reader->err, EINVAL, "%s: must be a whole number, at most %u, without quotes", key,
                         most);
    *number = (unsigned)given;
    return 0;
}

static int read_name(struct reader *reader)
{
    json_t *value = json_object_get(reader->document, "name");
    const char *name = value ? json_string_value(value) : "custom";
    if (!name || strlen(name) > CODE_NAME_BYTES - sizeof("custom-"))
        return error_set(reader->err, EINVAL, "name: must be a string of at most %zu characters",
                         CODE_NAME_BYTES - sizeof("custom-"));
    /* A pool's status must never pass off a user's equations as a built-in code. */
    snprintf(reader->draft->name, CODE_NAME_BYTES, "%s%s", code_name_reserved(name) ? "custom-" : "", name);
    return 0;
}

/* The sign that a rotation gives to the shift. */
static bool parse_direction(const char *rotation, int *direction)
{
    if (strcmp(rotation, "left") == 0)
        *direction = -1;
    else if (strcmp(rotation, "right") == 0)
        *direction = 1;
    else if (strcmp(rotation, "none") == 0)
        *direction = 0;
    else
        return false;
    return true;
}

static int read_rotation(struct reader *reader)
{
    struct code_draft *draft = reader->draft;
    json_t *value = json_object_get(reader->document, "rotation");
    const char *rotation = value ? json_string_value(value) : "left";
    int direction;
    if (!rotation || !parse_direction(rotation, &direction))
        return error_set(reader->err, EINVAL, "rotation: must be \"left\", \"right\" or \"none\"");
    draft->rotated = draft->width;
    int status = read_number(reader, "rotated_columns", draft->width, &draft->rotated);
    unsigned shift = draft->rotated > 1;
    if (!status)
        status = read_number(reader, "shift", CODE_WIDTH_MAX, &shift);
    draft->shift = direction * (int)shift;
    return status;
}

/* A column of one page may be written as just its name. */
static size_t column_height(json_t *column)
{
    return json_is_string(column) ? 1 : json_array_size(column);
}

static int read_shape(struct reader *reader)
{
    struct code_draft *draft = reader->draft;
    json_t *columns = json_object_get(reader->document, "columns"), *column;
    size_t index;
    if (!column_height(json_array_get(columns, 0)))
        return error_set(reader->err, EINVAL,
                         "columns: must list each member's pages, as in [[\"D1\"], [\"D2\"], [\"P\"]]");
    draft->width = min_u64(json_array_size(columns), UINT32_MAX);
    draft->height = min_u64(column_height(json_array_get(columns, 0)), UINT32_MAX);
    json_array_foreach (columns, index, column)
        if (column_height(column) != draft->height)
            return error_set(reader->err, EINVAL, "columns: column %zu has %zu pages, but column 1 has %u",
                             index + 1, column_height(column), draft->height);
    draft->helpers = min_u64(json_object_size(json_object_get(reader->document, "helpers")), UINT32_MAX);
    draft->page_elements = 1;
    int status = read_number(reader, "page_elements", CODE_PAGE_ELEMENTS_MAX, &draft->page_elements);
    if (!status)
        status = read_rotation(reader);
    return status ? status : draft_check_shape(draft, reader->err);
}

static bool is_label(const char *name)
{
    size_t length = strlen(name);
    return length && length <= CODE_LABEL_LENGTH_MAX && strspn(name, LABEL_CHARACTERS) == length;
}

static int declare(struct reader *reader, const char *name, unsigned element, char *label)
{
    if (!name || !is_label(name))
        return error_set(reader->err, EINVAL, "a name is a string of up to %u letters, digits and _ - '",
                         CODE_LABEL_LENGTH_MAX);
    if (json_object_get(reader->elements, name))
        return error_set(reader->err, EINVAL, "the name %s is used twice", name);
    json_object_set_new(reader->elements, name, json_integer(element));
    text_copy(label, CODE_LABEL_LENGTH_MAX + 1, name);
    return 0;
}

static int read_names(struct reader *reader)
{
    const struct code_draft *draft = reader->draft;
    json_t *columns = json_object_get(reader->document, "columns"), *terms;
    for (unsigned page = 0; page < draft->width * draft->height; page++) {
        json_t *column = json_array_get(columns, page / draft->height);
        const char *name =
            json_string_value(json_is_string(column) ? column : json_array_get(column, page % draft->height));
        if (declare(reader, name, page * draft->page_elements, reader->labels->page[page])) {
            error_context(reader->err, "columns: column %u, page %u", page / draft->height + 1,
                          page % draft->height + 1);
            return EINVAL;
        }
    }
    const char *name;
    unsigned count = 0;
    json_object_foreach (json_object_get(reader->document, "helpers"), name, terms) {
        if (declare(reader, name, CODE_HELPER(count), reader->labels->helper[count])) {
            error_context(reader->err, "helpers: %.40s", name);
            return EINVAL;
        }
        count++;
    }
    return 0;
}

static int resolve(const struct reader *reader, const char *text, struct reference *reference)
{
    size_t length = strcspn(text, ".");
    json_t *found = json_object_getn(reader->elements, text, length);
    if (!found)
        return error_set(reader->err, EINVAL, "\"%.40s\" is not among the columns or helpers", text);
    reference->first = json_integer_value(found);
    reference->count = reference->first < CODE_HELPER(0) ? reader->draft->page_elements : 1;
    if (!text[length])
        return 0;
    char *end;
    unsigned long part = strtoul(text + length + 1, &end, 10);
    if (!isdigit((unsigned char)text[length + 1]) || *end || part >= reference->count)
        return error_set(reader->err, EINVAL, "\"%.40s\" is no element: they are numbered from 0 to %u", text,
                         reference->count - 1);
    *reference = (struct reference){reference->first + part, 1};
    return 0;
}

static int read_term(struct reader *reader, struct reference target, const char *text)
{
    struct reference term;
    if (!text)
        return error_set(reader->err, EINVAL, "each term must be a name in quotes");
    int status = resolve(reader, text, &term);
    if (status)
        return status;
    if (term.count != target.count)
        return error_set(reader->err, EINVAL, "%s is %s, so it cannot be part of %s", text,
                         term.count > 1 ? "a whole page" : "one element",
                         term.count > 1 ? "one element" : "a whole page");
    for (unsigned i = 0; i < target.count; i++) {
        if (draft_has(reader->draft, target.first + i, term.first + i))
            return error_set(reader->err, EINVAL, "%s is named twice, which would cancel it out", text);
        draft_add(reader->draft, target.first + i, term.first + i);
    }
    return 0;
}

static int read_equation(struct reader *reader, const char *name, json_t *terms, bool helper)
{
    struct reference target;
    int status = resolve(reader, name, &target);
    if (status)
        return status;
    if ((target.first >= CODE_HELPER(0)) != helper)
        return error_set(reader->err, EINVAL, "this is a helper");
    for (unsigned i = 0; i < target.count; i++)
        if (reader->draft->defined[target.first + i])
            return error_set(reader->err, EINVAL, "this has an equation already");
    if (!json_array_size(terms))
        return error_set(reader->err, EINVAL, "must list the names whose XOR it is, as in [\"D1\", \"D2\"]");
    for (size_t i = 0; !status && i < json_array_size(terms); i++)
        status = read_term(reader, target, json_string_value(json_array_get(terms, i)));
    return status;
}

static int read_equations(struct reader *reader, const char *key, bool helpers)
{
    json_t *equations = json_object_get(reader->document, key), *terms;
    const char *name;
    if (helpers && !equations) /* a code need not have any */
        return 0;
    if (!json_is_object(equations))
        return error_set(reader->err, EINVAL, "%s: must be an object, as in {\"P\": [\"D1\", \"D2\"]}", key);
    json_object_foreach (equations, name, terms) {
        if (read_equation(reader, name, terms, helpers)) {
            error_context(reader->err, "%s: %.40s", key, name);
            return EINVAL;
        }
    }
    return 0;
}

static int read_code(struct reader *reader, struct code **made)
{
    unsigned expected = 0;
    struct code *code = NULL;
    int status = check_keys(reader);
    status = status ? status : read_name(reader);
    status = status ? status : read_number(reader, "tolerance", CODE_WIDTH_MAX, &expected);
    status = status ? status : read_shape(reader);
    status = status ? status : read_names(reader);
    status = status ? status : read_equations(reader, "helpers", true);
    status = status ? status : read_equations(reader, "parity", false);
    status = status ? status : code_make(reader->draft, &code, reader->err);
    if (status)
        return status;
    if (code->tolerance < expected) {
        error_format(reader->err, EINVAL,
                     "tolerance: the file expects %u, but its equations survive %u lost member%s", expected,
                     code->tolerance, code->tolerance == 1 ? "" : "s");
        code_free(code);
        return EINVAL;
    }
    *made = code;
    return 0;
}

int code_from_json(const json_t *document, struct code **code, struct code_labels *labels, struct error *err)
{
    /* jansson's iterators take no const; nothing is changed. */
    struct reader reader = {.document = (json_t *)document,
                            .draft = must_alloc(sizeof(struct code_draft)),
                            .err = err,
                            .elements = json_object(),
                            .labels = labels};
    reader.draft->describe = describe;
    reader.draft->context = &reader;
    int status = read_code(&reader, code);
    json_decref(reader.elements);
    free(reader.draft);
    return status;
}

int code_from_text(const char *text, size_t length, struct code **code, struct code_labels *labels,
                   struct error *err)
{
    if (length > CODE_FILE_BYTES_MAX)
        return error_set(err, E2BIG, "the code file is too large: the limit is %u MiB",
                         (unsigned)(CODE_FILE_BYTES_MAX / MIB));
    size_t mark = length >= 3 && !memcmp(text, "\xef\xbb\xbf", 3) ? 3 : 0;
    json_error_t problem;
    json_t *document = json_loadb(text + mark, length - mark, JSON_REJECT_DUPLICATES, &problem);
    if (!document)
        return error_set(err, EINVAL, "not valid JSON: line %d, column %d: %s", problem.line, problem.column,
                         json_fault(&problem));
    int status = code_from_json(document, code, labels, err);
    json_decref(document);
    return status;
}
