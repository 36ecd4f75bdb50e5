/* The codes that have names. */
#include "reo/code/horizontal.h"

#include <stdio.h>

struct family;

/* A name taken apart: "cauchy:4+3" has two numbers. */
struct code_name {
    const struct family *family;
    unsigned numbers, number[3];
};

struct family {
    struct code_summary about;
    unsigned least_width, parities;
    bool rotates;
    /* Finds draft->width set. Leaves in draft->shift how far a rotation should go. */
    int (*build)(struct code_draft *draft, const struct code_name *choice, struct error *err);
    join_function *join;
    unsigned numbers; /* how many may follow the name */
};

static bool is_prime(unsigned number)
{
    for (unsigned divisor = 2; divisor * divisor <= number; divisor++)
        if (number % divisor == 0)
            return false;
    return number > 1;
}

/*
 * Data columns, then parity. Shifting by the parity columns makes data strips visit the members in turn.
 * Returns what the next column, the first of parity, would join with.
 */
static struct joining join_data(struct code_draft *draft, unsigned parities, join_function *join)
{
    struct joining joining = {.parities = parities};
    unsigned data = draft->width - parities;
    for (unsigned i = 0; i < parities; i++)
        joining.parity[i] = data + i;
    while (joining.column < data) {
        join(draft, &joining);
        joining.column++;
        joining.rank++;
    }
    draft->shift = parities ? (int)parities : 1;
    return joining;
}

static int build_rows(struct code_draft *draft, const struct code_name *choice, struct error *err)
{
    (void)err;
    join_data(draft, choice->family->parities, join_rows);
    return 0;
}

/* A name that fixes the width also suits more members than that: the pool is then wider than its code. */
static int fix_width(struct code_draft *draft, unsigned width, struct error *err)
{
    if (width > CODE_WIDTH_MAX)
        return error_set(err, EINVAL, "%s is %u members wide, and the limit is %u", draft->name, width,
                         CODE_WIDTH_MAX);
    if (draft->width && draft->width < width)
        return error_set(err, EINVAL, "%s needs at least %u members, not %u", draft->name, width,
                         draft->width);
    draft->width = width;
    return 0;
}

static int build_mirror(struct code_draft *draft, const struct code_name *choice, struct error *err)
{
    if (choice->numbers && choice->number[0] < 2)
        return error_set(err, EINVAL, "a mirror has at least 2 copies");
    int status = choice->numbers ? fix_width(draft, choice->number[0], err) : 0;
    if (!status)
        join_data(draft, draft->width - 1, join_rows);
    return status;
}

/* The second half of the columns copies the first, so the same members stay pairs under any rotation. */
static int build_mirrored(struct code_draft *draft, const struct code_name *choice, struct error *err)
{
    unsigned half = draft->width / 2;
    if (draft->width % 2)
        return error_set(err, EINVAL, "%s needs an even number of members, not %u", draft->name,
                         draft->width);
    draft->width = half;
    join_data(draft, choice->family->parities, join_rows);
    draft->width = 2 * half;
    for (unsigned column = 0; column < half; column++)
        draft_add(draft, half + column, column);
    draft->shift = choice->family->parities ? 1 : (int)half;
    return 0;
}

/* RDP and EVENODD: inside one page, or with whole pages and the prime that the name gives. */
static int build_diagonals(struct code_draft *draft, const struct code_name *choice, struct error *err)
{
    const struct family *family = choice->family;
    bool rdp = family->join == join_rdp;
    if (choice->numbers) {
        unsigned prime = choice->number[0], widest = rdp ? prime + 1 : prime + family->parities;
        if (prime < 3 || prime > CODE_WIDTH_MAX || !is_prime(prime))
            return error_set(err, EINVAL, "%s: the number must be a prime from 3 to 31", draft->name);
        if (!draft->width || draft->width > widest)
            draft->width = min_u64(widest, CODE_WIDTH_MAX);
        draft->height = prime - 1;
    } else {
        draft->page_elements = PAGE_PRIME - 1;
    }
    draft->helpers = rdp ? 0 : family->parities - 1;
    struct joining row_parity = join_data(draft, family->parities, family->join);
    if (rdp)
        join_diagonal(draft, &row_parity);
    return 0;
}

static int build_cauchy(struct code_draft *draft, const struct code_name *choice, struct error *err)
{
    if (choice->numbers != 2 || !choice->number[0] || !choice->number[1])
        return error_set(err, EINVAL,
                         "cauchy needs its numbers of data and parity members, as in cauchy:4+3");
    int status = fix_width(draft, choice->number[0] + choice->number[1], err);
    if (status)
        return status;
    /* The smaller field halves the XORs. */
    draft->page_elements = draft->width <= 16 ? 4 : 8;
    join_data(draft, choice->number[1], join_cauchy);
    return 0;
}

/*
 * A Cauchy code with G + 1 parities, whose first is the plain sum of all data. That one is stored in parts,
 * one for each group. The parts add up to it, so no loss is worse than it would be for the whole.
 */
static int build_lrc(struct code_draft *draft, const struct code_name *choice, struct error *err)
{
    unsigned data = choice->number[0], groups = choice->number[1], globals = choice->number[2];
    if (choice->numbers != 3 || !data || !groups)
        return error_set(
            err, EINVAL,
            "lrc needs its numbers of data members, groups and global parities, as in lrc:12+2+2");
    if (groups > data)
        return error_set(err, EINVAL, "%s has more groups than data members", draft->name);
    int status = fix_width(draft, data + groups + globals, err);
    if (status)
        return status;
    draft->page_elements = cauchy_fits(4, data + globals + 1) ? 4 : 8;
    struct joining joining = {.parities = globals + 1};
    for (unsigned i = 0; i < globals; i++)
        joining.parity[i + 1] = data + groups + i;
    for (; joining.column < data; joining.rank = ++joining.column) {
        joining.parity[0] = data + joining.column * groups / data;
        join_cauchy(draft, &joining);
    }
    draft->shift =
        1; /* every member gets the same share of the global parities, which cost most to rebuild */
    return 0;
}

/* The column where X-Code's diagonal of one slope (0 or 1), whose parity is in `home`, crosses a line. */
static unsigned xcode_column(unsigned prime, unsigned slope, unsigned home, unsigned line)
{
    return (slope ? home + 2 * prime - line - 2 : home + line + 2) % prime;
}

/*
 * A column that is left out must be zero, parity included. So one data element of each of its diagonals
 * becomes the parity of the rest: one whose other diagonal is stored, in the column that has given up fewest.
 */
static unsigned xcode_stand_in(const struct code_draft *draft, unsigned slope, unsigned home, unsigned *taken)
{
    unsigned prime = draft->height, best = 0, best_line = prime;
    for (unsigned line = 0; line < prime - 2; line++) {
        unsigned column = xcode_column(prime, slope, home, line);
        if (column >= draft->width)
            continue;
        bool other_diagonal_stored = xcode_column(prime, slope, column, line) < draft->width;
        bool best_so_far = best_line == prime || taken[column] < taken[best];
        if (other_diagonal_stored && best_so_far) {
            best = column;
            best_line = line;
        }
    }
    REQUIRE(best_line < prime);
    taken[best]++;
    return best * prime + best_line;
}

static int build_xcode(struct code_draft *draft, const struct code_name *choice, struct error *err)
{
    (void)choice;
    unsigned prime = draft->width, taken[CODE_WIDTH_MAX] = {0};
    while (!is_prime(prime))
        prime++;
    if (prime * draft->width > CODE_PAGES_MAX)
        return error_set(err, EINVAL, "xcode takes at most 31 members, not %u", draft->width);
    draft->height = prime;
    for (unsigned home = 0; home < prime; home++) {
        for (unsigned slope = 0; slope < 2; slope++) {
            unsigned parity = home < draft->width ? home * prime + prime - 2 + slope
                                                  : xcode_stand_in(draft, slope, home, taken);
            for (unsigned line = 0; line < prime - 2; line++) {
                unsigned column = xcode_column(prime, slope, home, line);
                if (column < draft->width && column * prime + line != parity)
                    draft_add(draft, parity, column * prime + line);
            }
        }
    }
    return 0;
}

static int build_weaver3(struct code_draft *draft, const struct code_name *choice, struct error *err)
{
    (void)choice;
    (void)err;
    /* The plain pattern fails at one width. */
    uint64_t distances = draft->width == 7 ? BIT(3) | BIT(4) | BIT(6) : BIT(2) | BIT(3) | BIT(4);
    draft->height = 2;
    for (unsigned column = 0; column < draft->width; column++)
        BITS_EACH (distance, distances)
            draft_add(draft, 2 * column + 1, 2 * ((column + distance) % draft->width));
    return 0;
}

/* clang-format off */
static const struct family families[] = {
    {{"raid0", "striping with no redundancy", "1-32", "0"},
     .least_width = 1, .build = build_rows, .join = join_rows},
    {{"mirror[:COPIES]", "a copy on each member, or on COPIES of them", "2-32", "copies - 1"},
     .least_width = 2, .rotates = true, .build = build_mirror, .numbers = 1},
    {{"raid10", "striping over mirrored pairs", "4-32, even", "1"},
     .least_width = 4, .rotates = true, .build = build_mirrored},
    {{"raid4", "row parity on one member", "3-32", "1"},
     .least_width = 3, .parities = 1, .build = build_rows, .join = join_rows},
    {{"raid5", "rotating row parity", "3-32", "1"},
     .least_width = 3, .parities = 1, .rotates = true, .build = build_rows, .join = join_rows},
    {{"rdp[:PRIME]", "row-diagonal parity, also called raid6", "4-32", "2"},
     .least_width = 4, .parities = 2, .rotates = true, .build = build_diagonals, .join = join_rdp, .numbers = 1},
    {{"evenodd[:PRIME]", "row parity and adjusted diagonal parity", "4-32", "2"},
     .least_width = 4, .parities = 2, .rotates = true, .build = build_diagonals, .join = join_evenodd,
     .numbers = 1},
    {{"xcode", "two diagonal parities on every member", "4-31", "2"},
     .least_width = 4, .build = build_xcode},
    {{"evenodd3[:PRIME]", "evenodd with a third parity", "5-32", "3"},
     .least_width = 5, .parities = 3, .rotates = true, .build = build_diagonals, .join = join_evenodd,
     .numbers = 1},
    {{"weaver3", "half data and half parity; repairs stay among neighbours", "6-32", "3"},
     .least_width = 6, .build = build_weaver3},
    {{"cauchy:K+M", "Cauchy Reed-Solomon with K data and M parity members", "K+M, to 32", "M"},
     .rotates = true, .build = build_cauchy, .join = join_cauchy, .numbers = 2},
    {{"raid51", "two copies of a raid5", "6-32, even", "3"},
     .least_width = 6, .parities = 1, .rotates = true, .build = build_mirrored},
    {{"lrc:K+L+G", "K data members in L groups with a parity each, and G global parities", "K+L+G, to 32", "G + 1"},
     .rotates = true, .build = build_lrc, .numbers = 3},
};
/* clang-format on */

const struct code_summary *code_summary(size_t index)
{
    return index < COUNT_OF(families) ? &families[index].about : NULL;
}

static size_t stem_length(const struct family *family)
{
    return strcspn(family->about.name, "[:");
}

static const struct family *find_family(const char *name)
{
    size_t length = strcspn(name, ":");
    if (length == strlen("raid6") && !strncasecmp(name, "raid6", length))
        return find_family("rdp");
    for (size_t i = 0; i < COUNT_OF(families); i++)
        if (length == stem_length(&families[i]) && !strncasecmp(name, families[i].about.name, length))
            return &families[i];
    return NULL;
}

bool code_name_reserved(const char *name)
{
    return find_family(name) != NULL;
}

join_function *builtin_join(const char *name)
{
    const struct family *family = find_family(name);
    return family ? family->join : NULL;
}

/* Also writes the name in its one spelling. */
static int parse_name(const char *name, struct code_name *choice, char *spelling, struct error *err)
{
    const struct family *family = choice->family = find_family(name);
    if (!family) {
        error_format(err, EINVAL, "there is no code called \"%.64s\"", name);
        error_next(err, "reoctl code list, or write @FILE for a code file");
        return EINVAL;
    }
    int used = snprintf(spelling, CODE_NAME_BYTES, "%.*s", (int)stem_length(family), family->about.name);
    const char *rest = name + strcspn(name, ":");
    while (choice->numbers < family->numbers && *rest == (choice->numbers ? '+' : ':')) {
        size_t digits = strspn(rest + 1, "0123456789");
        if (!digits || digits > 4)
            break;
        unsigned number = strtoul(rest + 1, NULL, 10);
        choice->number[choice->numbers++] = number;
        used += snprintf(spelling + used, CODE_NAME_BYTES - used, "%c%u", *rest, number);
        rest += 1 + digits;
    }
    return *rest ? error_set(err, EINVAL, "\"%.64s\" is not of the form %s", name, family->about.name) : 0;
}

static int build(struct code_draft *draft, const char *name, enum code_rotation rotation, struct error *err)
{
    struct code_name choice = {0};
    int status = parse_name(name, &choice, draft->name, err);
    if (status)
        return status;
    const struct family *family = choice.family;
    if (!draft->width && family->least_width && !choice.numbers) {
        error_format(err, EINVAL, "%s needs a number of members: %s", draft->name, family->about.widths);
        error_next(err, "give it with --width");
        return EINVAL;
    }
    if (draft->width && draft->width < family->least_width)
        return error_set(err, EINVAL, "%s needs at least %u members, not %u", draft->name,
                         family->least_width, draft->width);
    if (draft->width > CODE_WIDTH_MAX && !choice.numbers) {
        error_format(err, EINVAL, "a code is at most %u members wide, not %u", CODE_WIDTH_MAX, draft->width);
        error_next(err, "give a smaller --width: a pool may have more members than its code is wide");
        return EINVAL;
    }
    status = family->build(draft, &choice, err);
    if (status)
        return status;
    if (rotation == ROTATE_DEFAULT)
        rotation = family->rotates ? ROTATE_LEFT : ROTATE_NONE;
    draft->rotated = draft->width;
    draft->shift %= (int)draft->width;
    if (rotation == ROTATE_LEFT)
        draft->shift = -draft->shift;
    else if (rotation != ROTATE_RIGHT)
        draft->shift = 0;
    return 0;
}

int code_builtin(const char *name, unsigned width, enum code_rotation rotation, struct code **code,
                 struct error *err)
{
    struct code_draft *draft = must_alloc(sizeof(*draft));
    draft->width = width;
    draft->height = draft->page_elements = 1;
    draft->shift = 1;
    int status = build(draft, name, rotation, err);
    if (!status)
        status = code_make(draft, code, err);
    free(draft);
    return status;
}
