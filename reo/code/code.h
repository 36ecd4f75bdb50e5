/*
 * An XOR erasure code with its layout, as data. Immutable once made.
 *
 * A codeword has `width` columns of `height` pages; page number = column * height + line. A page is all data
 * or all parity, and is cut into equal elements. Appending a column changes no page's number or data index.
 */
#pragma once

#include "reo/base/codec.h"
#include "reo/code/page_set.h"

#define CODE_WIDTH_MAX 32
#define CODE_NAME_BYTES 64
#define CODE_ENCODED_BYTES_MAX (256 * KIB)

struct code {
    char name[CODE_NAME_BYTES]; /* as users type it: "rdp", "cauchy:4+3" */
    unsigned width, height, pages;
    unsigned rotated; /* the first `rotated` columns rotate; appended ones stay put */
    int shift;        /* columns per stripe: negative is left, 0 is none */
    unsigned data_pages;
    uint16_t data_page[CODE_PAGES_MAX]; /* data index -> page; ascending */
    struct page_set parity;
    unsigned optional;          /* this many last columns are partial parity, and count toward no tolerance */
    unsigned tolerance;         /* computed: any this many columns may be lost */
    unsigned variant, variants; /* see code_for_stripe; variants is 1 to CODE_WIDTH_MAX */
    unsigned page_elements;     /* a power of two; element number = page * page_elements + part */
    struct code_algebra *algebra; /* private to reo/code and reo/plan */
};

/* Rotation of a built-in code. */
enum code_rotation {
    ROTATE_DEFAULT,
    ROTATE_LEFT,
    ROTATE_RIGHT,
    ROTATE_NONE,
};

/*
 * A name that limits the width ("mirror:2", "cauchy:4+3", "rdp:5") accepts a larger `width`, or 0, and keeps
 * its own: see code->width.
 */
int code_builtin(const char *name, unsigned width, enum code_rotation rotation, struct code **code,
                 struct error *err);
void code_free(struct code *code);

struct code_summary {
    const char *name, *summary, *widths, *survives;
};

/* The built-in codes in turn, then NULL. */
const struct code_summary *code_summary(size_t index);
/* Whether a name is, or looks like, that of a built-in code. */
bool code_name_reserved(const char *name);

/* A pool stores its codes whole, so it never depends on how a later version builds them. Equal codes, equal
 * bytes. */
void code_encode(const struct code *code, struct encoder *out);
int code_decode(struct decoder *in, struct code **code, struct error *err);

/* Which of the segment's members (0 to width - 1) holds `column` of stripe number `stripe`, and the reverse.
 */
unsigned code_position(const struct code *code, uint64_t stripe, unsigned column);
unsigned code_column(const struct code *code, uint64_t stripe, unsigned position);

/* Whether all data of every stripe survives the loss of these positions, without the optional columns. */
bool code_survives(const struct code *code, uint32_t lost_positions);
/* How many more positions, whichever they are, may then be lost; -1 if it does not survive. Cheap to repeat.
 */
int code_margin(const struct code *code, uint32_t lost_positions);

#define LAYOUT_TEXT_BYTES (CODE_NAME_BYTES + 24)
/* Its name with its shape, such as "rdp 4+2". Returns `text`. */
const char *code_layout_text(const struct code *code, char text[LAYOUT_TEXT_BYTES]);

/* Whether it survives any `tolerance` losses and no more, so that their number alone tells. */
static inline bool code_is_mds(const struct code *code)
{
    return code->data_pages == (code->width - code->tolerance) * code->height;
}

/* Codes that differ from their base by one last, unrotated column, so that no existing page moves or changes.
 */
enum code_change {
    CODE_ADD_DIAGONAL,  /* single parity becomes rdp */
    CODE_DROP_DIAGONAL, /* the reverse, where the diagonal is the last column and unrotated */
    CODE_ADD_DATA,      /* a data column: while it is zero, every parity stays right */
};

/* ENOTSUP if `base` does not allow it. */
int code_change(const struct code *base, enum code_change change, struct code **code);

/*
 * Appends optional columns of partial parity: one for 2 parts (half), two for 3, three for 4. Vertical
 * coverage is by fixed members, diagonal coverage by columns of the codeword.
 */
int code_add_partial_parity(const struct code *base, unsigned parts, bool vertical, struct code **code,
                            struct error *err);

/*
 * Vertical partial parity on a rotated code has other equations for each rotation. This gives the ones for
 * `stripe`, in a code of the same shape that `code` owns. Plan and check with it: keep one planner for each
 * `variant`. Any other code is its own only variant.
 */
const struct code *code_for_stripe(const struct code *code, uint64_t stripe);

/* Checks a codeword against the parity-check matrix. NULL pages are zero. Equations that involve `unknown`
 * are left out. */
bool code_check(const struct code *code, const uint8_t *const *pages, const struct page_set *unknown);
