/* An NBD client that does whatever a test says, for the cases that no real one brings about. */
#pragma once

#include "tests/nbd/pipe.h"
#include "tests/unit/unit.h"

#define VOLUME_BYTES (64 * MIB)
#define HUNG_UP 0xdeadu /* in place of an answer's type or a reply's error */

extern struct nbd_site site;
extern uint8_t page[PAGE_BYTES]; /* what is written, and what was read last */

/* Runs it in a fiber, with "tank/first", which has blocks of 4 KiB, exported over NBD. */
void with_site(struct nbd_options options, void (*test)(void));
void pass(uint64_t duration);

#define SITE_TEST(name)                                  \
    static void name##_body(void);                       \
    TEST(name)                                           \
    {                                                    \
        with_site((struct nbd_options){0}, name##_body); \
    }                                                    \
    static void name##_body(void)

struct nbd_pipe *greeted(const char *address);
void send_option(struct nbd_pipe *pipe, uint32_t code, const void *bytes, size_t length);
/* Reads up to the last answer, and returns its type. `answers` counts those before it. */
extern size_t answers;
uint32_t last_answer(struct nbd_pipe *pipe);
uint32_t ask(struct nbd_pipe *pipe, uint32_t code, const void *bytes, size_t length);
uint32_t go(struct nbd_pipe *pipe, const char *name);
uint32_t query_context(struct nbd_pipe *pipe, uint32_t code, const char *name, const char *query);
/* In transmission, with simple replies. */
struct nbd_pipe *connected(const char *name);

/* A write brings `page`, as often as its length takes. */
void send_command(struct nbd_pipe *pipe, unsigned type, unsigned flags, uint64_t offset, uint32_t length);
/* A simple reply, with that much data if it has no error. Returns its error. */
uint32_t take_reply(struct nbd_pipe *pipe, size_t data_bytes);
uint32_t command(struct nbd_pipe *pipe, unsigned type, unsigned flags, uint64_t offset, uint32_t length);
uint32_t write_page(struct nbd_pipe *pipe, uint8_t byte);
/* The first page, as the engine has it. */
bool volume_holds(uint8_t byte);
