/*
 * The little of tgtd's binary interface that the plugin uses; Debian ships no headers. A structure that ends
 * early is only ever reached through tgtd's own pointers. unit_attach checks the layouts.
 */
#pragma once

#include "reo/base/list.h"

#include <sys/socket.h>

#define EXPORTED __attribute__((visibility("default")))

#define TGT_OPCODES 256
#define TGT_COMMAND_ASYNC (1ul << 2)
#define TGT_INVALID_REQUEST 17
#define TGT_ABORT_TASK 0x0d
#define TGT_NO_LUN UINT64_MAX
#define TGT_LOGIN_NOT_BEGUN 0
#define TGT_ACCOUNT_OUTGOING 1
#define TGT_ACCOUNT_TEXT_BYTES 256
#define TGT_READING_HEADER 1
#define TGT_READING_DATA 8

struct plugin_request;

enum tgt_direction {
    TGT_NO_DATA,
    TGT_WRITE,
    TGT_READ,
};

struct tgt_target {
    char *name;
    int tid, driver;
};

/* An abort or a reset. */
struct tgt_management {
    uint64_t id;
    int commands; /* that it waits for */
    int function, result;
};

struct tgt_driver {
    const char *name;
    int state;
    void *methods[10];
    uint64_t (*lun_number)(uint8_t *address);
    void *command_done;
    int (*management_done)(struct tgt_management *management);
    int (*transport_id)(int tid, uint64_t id, char *buffer, int size);
};

struct tgt_portal {
    struct list siblings;
    char *host;
    int port, group, fd, family;
};

struct tgt_nexus {
    uint64_t id;
    long created;
    struct list commands;
    struct tgt_target *target;
    struct list siblings;
    int host;
    struct list units;
    char *description; /* ends in "IP Address: ADDR\n" */
};

struct tgt_buffer {
    uint64_t address;
    uint32_t length, transferred;
    int32_t residual;
};

struct tgt_command {
    struct tgt_target *target;
    struct list nexus_link, queue_link;
    uint64_t lun_id;
    struct tgt_lu *lu;
    unsigned long state;
    enum tgt_direction direction;
    struct tgt_buffer in, out;
    uint64_t nexus_id, offset;
    uint32_t length;
    uint8_t *cdb;
    int cdb_bytes;
    uint8_t lun[8];
    int attribute;
    uint64_t tag;
    int result;
    struct tgt_management *management;
    uint8_t sense[252];
    int sense_bytes;
    struct plugin_request
        *request; /* until it is finished. These two are tgt's list node for the backing store */
    void *unused;
    struct tgt_nexus *nexus;
};

typedef int tgt_handler(int host, struct tgt_command *command);

struct tgt_lu {
    int fd;
    uint64_t address, size, lun;
    char *path;
    int open_flags;
    unsigned block_shift;
    struct list lists[2];
    struct {
        int active;
        unsigned long state;
        struct list commands;
    } queue;
    uint64_t reserve_id;
    uint8_t device_type;
    void *methods[6];
    struct {
        tgt_handler *perform;
        void *service_actions;
        uint8_t conflicts;
    } operations[TGT_OPCODES];
    struct list type_siblings;
    struct tgt_store *store;
    struct tgt_target *target;
};

struct tgt_store {
    const char *name;
    int private_bytes;
    int (*open)(struct tgt_lu *lu, char *path, int *fd, uint64_t *size);
    void (*close)(struct tgt_lu *lu);
    int (*init)(struct tgt_lu *lu, char *options);
    void (*exit)(struct tgt_lu *lu);
    int (*submit)(struct tgt_command *command);
    int open_flags;
    unsigned long opcodes[TGT_OPCODES / (8 * sizeof(long))]; /* all clear: every one is supported */
    struct list siblings;
};

struct tgt_session {
    int references;
    struct list lists[2];
    void *pointers[3];
    uint8_t isid[6];
    uint16_t id;
};

struct tgt_connection {
    int state, closed, reading, writing, references;
    struct list siblings;
    struct tgt_session *session; /* NULL in a login and in discovery */
    int tid;                     /* -1 in discovery */
};

struct tgt_transport {
    struct list siblings;
    const char *name;
    int rdma, padding;
    int (*init)(void);
    void *methods[4];
    size_t (*read)(struct tgt_connection *connection, void *bytes, size_t length);
    size_t (*write)(struct tgt_connection *connection, void *bytes, size_t length);
    void *later_methods[8];
    void *(*alloc_buffer)(struct tgt_connection *connection, size_t bytes);
    void (*free_buffer)(struct tgt_connection *connection, void *buffer);
    int (*local_address)(struct tgt_connection *connection, struct sockaddr *address, socklen_t *length);
    int (*peer_address)(struct tgt_connection *connection, struct sockaddr *address, socklen_t *length);
    void *nop_reply;
};

#pragma GCC visibility push(default)
int register_backingstore_template(struct tgt_store *store);
int iscsi_transport_register(struct tgt_transport *transport);
int tgt_event_add(int fd, int events, void (*handler)(int fd, int events, void *data), void *data);
void tgt_event_del(int fd);
void target_cmd_io_done(struct tgt_command *command, int status);
void sense_data_build(struct tgt_command *command, uint8_t key, uint16_t code);
struct tgt_nexus *it_nexus_lookup(int tid, uint64_t id);
int iscsi_transportid(int tid, uint64_t id, char *buffer, int size);
int account_available(int tid, int direction);
int account_lookup(int tid, int direction, char *user, int user_bytes, char *secret, int secret_bytes);
int account_ctl(int tid, int direction, char *user, int bind);
char *acl_get(int tid, int index);
char *text_key_find(struct tgt_connection *connection, const char *key);
void text_key_add(struct tgt_connection *connection, const char *key, const char *value);
/* These two give 0 if a rule admits it. */
int ip_acl(int tid, struct tgt_connection *connection);
int iqn_acl(int tid, struct tgt_connection *connection);
int get_driver_index(const char *name);
void log_error(const char *format, ...) __attribute__((format(printf, 1, 2)));
tgt_handler spc_inquiry, spc_report_luns;
extern struct tgt_driver *tgt_drivers[];
extern struct list iscsi_portals_list;

/* tgtd calls this in each module of its backing-store directory. */
void register_bs_module(void);
#pragma GCC visibility pop
