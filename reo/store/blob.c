/*
 * A blob is cut into pieces; the first begins with the whole length. Pieces beyond that length are left from
 * a longer version and mean nothing, so that a put never has to read.
 */
#include "reo/store/store.h"

#define PIECE_BYTES 1000
#define BLOB_BYTES_MAX MIB

void txn_put_blob(struct txn *txn, unsigned kind, uint64_t id, const void *bytes, size_t length)
{
    if (length == 0)
        txn_delete(txn, key_make(KEY_BLOB, kind, id, 0));
    for (size_t done = 0; done < length; done += PIECE_BYTES) {
        struct value value;
        struct encoder out = value_encoder(&value);
        if (done == 0)
            put_uint(&out, length, 4);
        put_bytes(&out, (const uint8_t *)bytes + done, min_u64(length - done, PIECE_BYTES));
        txn_put(txn, key_make(KEY_BLOB, kind, id, done / PIECE_BYTES), &out);
    }
}

static int read_pieces(struct store *store, struct key key, struct value *value, uint8_t **bytes,
                       size_t *length)
{
    struct decoder in = value_decoder(value);
    *length = get_uint(&in, 4);
    if (*length > BLOB_BYTES_MAX)
        return EIO;
    *bytes = must_alloc(*length + 1);
    for (size_t done = 0; done < *length; done += PIECE_BYTES) {
        key.c = done / PIECE_BYTES;
        int status = done ? tree_get(store->tree, key, value) : 0;
        if (status)
            return status == ENOENT ? EIO : status;
        in = done ? value_decoder(value) : in;
        get_bytes(&in, *bytes + done, min_u64(*length - done, PIECE_BYTES));
    }
    return 0;
}

int blob_next(struct store *store, unsigned kind, uint64_t *id, uint8_t **bytes, size_t *length)
{
    struct value value;
    for (struct key key = key_make(KEY_BLOB, kind, *id, 0);; key.c = 0) {
        *bytes = NULL;
        int status = tree_seek(store->tree, &key, key_scope_end(key), &value);
        if (status)
            return status;
        if (key.c != 0) {
            if (key.b++ == UINT64_MAX)
                return ENOENT;
            continue;
        }
        uint64_t changes = store->blob_changes;
        status = read_pieces(store, key, &value, bytes, length);
        if (!status && changes == store->blob_changes) {
            *id = key.b;
            return 0;
        }
        free(*bytes);
        *bytes = NULL;
        if (changes == store->blob_changes)
            return status;
    }
}
