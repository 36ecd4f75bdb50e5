/* snapshot receive. It only cuts its input into pieces; reod judges them. Several streams may follow each
 * other. */
#include "clients/ctl/print.h"
#include "reo/stream_frame.h"

#include <inttypes.h>
#include <signal.h>

#define RECEIPT_PATH "/v1/pools/{}/receipts/{}"

struct receiving {
    struct invocation *invocation;
    const char *pool, *volume;
    FILE *input;
    uint8_t *bytes;
    size_t length;   /* of the piece at hand; 0 at the end of the input */
    uint64_t passed; /* bytes before it */
    bool starts;
    json_t *receipt;
    struct transfer_bar bar;
    struct error err;
};

static volatile sig_atomic_t was_interrupted;

static void note_signal(int signal_number)
{
    (void)signal_number;
    was_interrupted = true;
}

static int cut_short(struct receiving *receiving, size_t got)
{
    error_format(&receiving->err, EINVAL, "the stream is cut short, after %" PRIu64 " bytes",
                 receiving->passed + got);
    error_next(&receiving->err, "see why the sender stopped, or take another copy of its file");
    return EINVAL;
}

static int read_piece(struct receiving *receiving)
{
    struct error *err = &receiving->err;
    receiving->passed += receiving->length;
    size_t got = fread(receiving->bytes, 1, PIECE_HEAD_BYTES, receiving->input);
    receiving->length = got ? PIECE_HEAD_BYTES : 0;
    if (got >= 4 && !receiving->passed && !piece_has_magic(receiving->bytes, got)) {
        error_format(err, EINVAL,
                     "the input is not a stream of reoctl snapshot send, or its start is damaged");
        error_next(err, "if it is compressed or encrypted, undo that first");
        return EINVAL;
    }
    if (got == PIECE_HEAD_BYTES) {
        int status = piece_measure(receiving->bytes, &receiving->length, &receiving->starts, err);
        if (status)
            return status;
        got += fread(receiving->bytes + got, 1, receiving->length - got, receiving->input);
    }
    if (was_interrupted)
        return error_set(err, EINTR, "interrupted");
    if (ferror(receiving->input))
        return error_set(err, EIO, "cannot read the stream: %s", strerror(errno));
    return got == receiving->length ? 0 : cut_short(receiving, got);
}

static int post_piece(struct receiving *receiving, const char *path, const char *subject)
{
    json_decref(receiving->receipt);
    int status = api_post_bytes(receiving->invocation->client, receiving->bytes, receiving->length,
                                &receiving->receipt, &receiving->err, path, receiving->pool, subject);
    if (!status)
        bar_advance(&receiving->bar, receiving->length, field_number(receiving->receipt, "offset"),
                    field_number(receiving->receipt, "size_bytes"));
    return status;
}

/* It reads one piece further, so that nothing counts which has rubbish behind it. */
static int pass_data(struct receiving *receiving, const char *id)
{
    /* reod has this much from an earlier run. */
    uint64_t resumed = field_number(receiving->receipt, "offset"), skipped = 0;
    for (;;) {
        bool whole =
            field_number(receiving->receipt, "offset") == field_number(receiving->receipt, "size_bytes");
        int status = read_piece(receiving);
        if (status || (whole && (!receiving->length || receiving->starts)))
            return status;
        if (!receiving->length)
            return cut_short(receiving, 0);
        bool is_known = skipped < resumed && !receiving->starts &&
                        (skipped = piece_end(receiving->bytes, receiving->length)) <= resumed;
        if (!is_known && (status = post_piece(receiving, RECEIPT_PATH "/pieces", id)))
            return status;
    }
}

/* It has the start piece. */
static int receive_one(struct receiving *receiving)
{
    struct api_client *client = receiving->invocation->client;
    int status = post_piece(receiving, "/v1/pools/{}/receive/{}", receiving->volume);
    if (status)
        return status;
    struct phrase id = phrase("%" PRId64, field_number(receiving->receipt, "id"));
    status = pass_data(receiving, id.text);
    bar_end(&receiving->bar);
    if (!status) {
        json_decref(receiving->receipt);
        status = api_call(client, "POST", NULL, &receiving->receipt, &receiving->err, RECEIPT_PATH "/finish",
                          receiving->pool, id.text);
    }
    if (status == ECONNREFUSED || status == EAGAIN || status == ETIMEDOUT)
        error_next(
            &receiving->err,
            "what has arrived is kept for a day; once reoctl status is well, give the same stream again");
    else if (status && status != ENOENT) /* that one says itself whether the stream can go on */
        (void)api_call(client, "DELETE", NULL, NULL, &(struct error){0}, RECEIPT_PATH, receiving->pool,
                       id.text);
    else if (!status)
        show_reply(receiving->invocation, receiving->receipt);
    return status;
}

static int receive_all(struct receiving *receiving)
{
    static const int signals[] = {SIGINT, SIGTERM, SIGHUP};
    for (size_t i = 0; i < COUNT_OF(signals); i++)
        sigaction(signals[i], &(struct sigaction){.sa_handler = note_signal, .sa_flags = SA_RESETHAND}, NULL);
    int status = read_piece(receiving);
    if (!status && !receiving->length)
        return error_set(&receiving->err, EINVAL, "the stream is empty");
    while (!status && receiving->length)
        status = receive_one(receiving);
    return status;
}

int run_receive(struct invocation *invocation)
{
    const char *path = field_text_or_null(invocation->local, "input");
    struct receiving receiving = {invocation, item_text(invocation->path, 0), item_text(invocation->path, 1),
                                  .bar.verb = "receive"};
    if (connect_to_reod(invocation, &receiving.err))
        return fail(invocation, NULL, &receiving.err, EXIT_FAILURE);
    receiving.input = path ? fopen(path, "rbe") : stdin;
    if (!receiving.input) {
        error_format(&receiving.err, EINVAL, "cannot read %.300s: %s", path, strerror(errno));
        return fail(invocation, NULL, &receiving.err, EXIT_FAILURE);
    }
    receiving.bytes = must_alloc(PIECE_BYTES_MAX);
    int status = receive_all(&receiving);
    bar_end(&receiving.bar);
    free(receiving.bytes);
    if (path)
        fclose(receiving.input);
    bool refused = json_object_get(receiving.receipt, "error");
    if (!refused)
        json_decref(receiving.receipt);
    return status ? fail(invocation, refused ? receiving.receipt : NULL, &receiving.err, EXIT_FAILURE)
                  : EXIT_SUCCESS;
}
