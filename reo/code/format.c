/*
 * A code's stored form: a header, the required equations, then each variant's optional ones. A list of
 * equations is a count, then for each its element, a count and its terms. Both are ascending, so a code has
 * exactly one encoding.
 */
#include "reo/code/algebra.h"

#define CODE_MAGIC 0x444f4352 /* "RCOD" */
#define CODE_VERSION 1
#define HEADER_BYTES 19 /* without the name's text */

static bool is_optional(unsigned element, unsigned required_elements)
{
    return element >= required_elements && element < CODE_HELPER(0);
}

/* Lists the required or the optional equations in element order, and returns how many there are. */
static unsigned select_equations(const struct code *code, bool optional, const struct equation **list)
{
    unsigned required = required_columns(code) * column_elements(code), count = 0;
    memset(list, 0, CODE_ELEMENTS_MAX * sizeof(*list));
    for (unsigned i = 0; i < code->algebra->equation_count; i++)
        list[code->algebra->equations[i].element] = &code->algebra->equations[i];
    for (unsigned element = 0; element < CODE_ELEMENTS_MAX; element++)
        if (list[element] && is_optional(element, required) == optional)
            list[count++] = list[element];
    return count;
}

static void put_equations(const struct code *code, bool optional, struct encoder *out)
{
    const struct equation *list[CODE_ELEMENTS_MAX];
    unsigned count = select_equations(code, optional, list);
    put_uint(out, count, 2);
    for (unsigned i = 0; i < count; i++) {
        put_uint(out, list[i]->element, 2);
        put_uint(out, list[i]->written.count, 2);
        for (unsigned t = 0; t < list[i]->written.count; t++)
            put_uint(out, list[i]->written.element[t], 2);
    }
}

static size_t equations_bytes(const struct code *code, bool optional)
{
    const struct equation *list[CODE_ELEMENTS_MAX];
    size_t bytes = 2;
    for (unsigned i = select_equations(code, optional, list); i--;)
        bytes += 4 + 2 * list[i]->written.count;
    return bytes;
}

size_t code_encoded_bytes(const struct code *code)
{
    size_t bytes = HEADER_BYTES + strlen(code->name) + equations_bytes(code, false);
    for (unsigned i = 0; i < code->variants; i++)
        bytes += equations_bytes(code_for_stripe(code, i), true);
    return bytes;
}

void code_encode(const struct code *code, struct encoder *out)
{
    put_uint(out, CODE_MAGIC, 4);
    put_uint(out, CODE_VERSION, 2);
    put_text(out, code->name);
    put_uint(out, code->width, 1);
    put_uint(out, code->height, 2);
    put_uint(out, code->page_elements, 2);
    put_uint(out, code->rotated, 1);
    put_uint(out, (uint8_t)code->shift, 1);
    put_uint(out, code->optional, 1);
    put_uint(out, code->variants, 1);
    put_uint(out, code->algebra->helpers, 2);
    put_equations(code, false, out);
    for (unsigned i = 0; i < code->variants; i++)
        put_equations(code_for_stripe(code, i), true, out);
}

/* Reads an element's number, which must not be below *least, and moves *least past it. */
static unsigned get_element(struct decoder *in, unsigned *least)
{
    unsigned element = get_uint(in, 2);
    if (element < *least || element >= CODE_ELEMENTS_MAX) {
        in->failed = true;
        return 0;
    }
    *least = element + 1;
    return element;
}

/* Replaces the draft's required or optional equations. */
static int get_equations(struct decoder *in, bool optional, struct code_draft *draft, struct error *err)
{
    unsigned required = (draft->width - draft->optional) * draft->height * draft->page_elements, least = 0;
    for (unsigned element = required; optional && element < CODE_HELPER(0); element++) {
        if (draft->defined[element])
            draft->equation[element] = (struct element_set){0};
        draft->defined[element] = false;
    }
    for (unsigned count = get_uint(in, 2); count && !in->failed; count--) {
        unsigned element = get_element(in, &least), least_term = 0;
        in->failed |= is_optional(element, required) != optional;
        draft->defined[element] = true;
        for (unsigned terms = get_uint(in, 2); terms && !in->failed; terms--)
            draft_add(draft, element, get_element(in, &least_term));
    }
    return in->failed ? error_set(err, EINVAL, "its equations are cut short or out of order") : 0;
}

static int get_header(struct decoder *in, struct code_draft *draft, unsigned *variants, struct error *err)
{
    if (get_uint(in, 4) != CODE_MAGIC)
        return error_set(err, EINVAL, "its magic number is wrong");
    unsigned version = get_uint(in, 2);
    if (!in->failed && version != CODE_VERSION)
        return error_set(err, ENOTSUP, "it has format %u, and this version reads %u", version, CODE_VERSION);
    size_t name_start = in->used + 2;
    get_text(in, draft->name, sizeof(draft->name));
    in->failed |= in->used != name_start + strlen(draft->name);
    draft->width = get_uint(in, 1);
    draft->height = get_uint(in, 2);
    draft->page_elements = get_uint(in, 2);
    draft->rotated = get_uint(in, 1);
    draft->shift = (int)(get_uint(in, 1) ^ 0x80) - 0x80; /* a signed byte */
    draft->optional = get_uint(in, 1);
    *variants = get_uint(in, 1);
    draft->helpers = get_uint(in, 2);
    if (in->failed)
        return error_set(err, EINVAL, "its header is cut short or malformed");
    return draft_check_shape(draft, err);
}

/* Only partial parity has variants, and then one for each step of the rotation. */
static bool variants_match(const struct code *code, unsigned variants)
{
    if (variants == 1)
        return true;
    return code->optional && variants == code_period(code);
}

int code_decode(struct decoder *in, struct code **decoded, struct error *err)
{
    struct code_draft *draft = must_alloc(sizeof(*draft));
    struct code *code = NULL;
    unsigned variants = 0;
    int status = get_header(in, draft, &variants, err);
    if (!status)
        status = get_equations(in, false, draft, err);
    if (!status)
        status = get_equations(in, true, draft, err);
    if (!status)
        status = code_make(draft, &code, err);
    if (!status && !variants_match(code, variants))
        status = error_set(err, EINVAL, "its %u variants do not match its rotation", variants);
    for (unsigned i = 1; !status && i < variants; i++) {
        status = get_equations(in, true, draft, err);
        if (!status)
            status = code_add_variant(code, draft, err);
    }
    free(draft);
    if (status) {
        error_context(err, "stored code");
        code_free(code);
        return status;
    }
    *decoded = code;
    return 0;
}
