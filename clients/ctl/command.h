/* reoctl's commands as data. Parsing, the request, help, completion and the manual all come from this. */
#pragma once

#include "mgmt/common/api_client.h"

enum option_kind {
    OPTION_FLAG,
    OPTION_TEXT,
    OPTION_NUMBER,
    OPTION_SIZE,       /* its unit may be the next word, so not where a member could be called "b" */
    OPTION_LIST,       /* may be repeated */
    OPTION_DISKS,      /* likewise, and relative paths are made absolute */
    OPTION_MEMBERS,    /* likewise, but they are in the pool, and so may be ids */
    OPTION_CODE,       /* @FILE stands for the file's content */
    OPTION_FILE,       /* the file's content */
    OPTION_KEY_FILE,   /* its bytes in hexadecimal; and its path, in the field with `_file` behind */
    OPTION_SNAPSHOT,   /* POOL/VOL@SNAP in the pool of the operands, which is sent without POOL/ */
    OPTION_EMPTY_LIST, /* these two take no value, and send an empty one */
    OPTION_EMPTY_TEXT,
};

struct ctl_option {
    const char *name, *value; /* `value` is NULL if it takes none */
    enum option_kind kind;
    const char *field; /* of the request; NULL for an option that reoctl acts on */
    const char *help;
    bool required;
};

#define OPERAND_KINDS_MAX 3

struct invocation;

struct ctl_command {
    const char *words;                        /* "pool create" */
    const char *operands;                     /* as help shows them; operands.c knows what each word means */
    const char *summary, *details, *examples; /* the last two may have several lines */
    /* The operands fill the path's {} in order. POOL/NAME fills two. */
    const char *method, *path;
    /* The request's field for each operand, if any. "." merges KEY=VALUE. */
    const char *fields[OPERAND_KINDS_MAX];
    const struct ctl_option *options; /* may be NULL; ends with an entry that has no name */
    bool paged, measures_space;
    /* Shows a reply to people. Without it, `done` is shown, with its {} filled as the path's are. */
    void (*print)(const struct invocation *invocation, const json_t *reply);
    const char *done;
    /* Takes the place of the one request. Returns the exit status. */
    int (*run)(struct invocation *invocation);
};

extern const struct ctl_command commands[]; /* ends with an entry that has no words */
extern const struct ctl_option global_options[];

struct invocation {
    const struct ctl_command *command; /* NULL if the words named only a group, or nothing */
    const char *group;
    json_t *request, *local; /* `local` has the options without a field, by name */
    json_t *path;            /* the values of the {} */
    char **rest;             /* the words that follow `help` or `complete` */
    struct api_client *client;
};

#define EXIT_USAGE 2
#define EXIT_CANNOT_TELL 3

/* parse.c */
int parse_command_line(char **words, struct invocation *invocation, struct error *err);
/* Takes one or two words, unless they are not a command's or a group's. */
int parse_command_words(char ***words, struct invocation *invocation, struct error *err);
const struct ctl_option *find_option(const struct ctl_command *command, const char *name, size_t length);
bool command_in_group(const struct ctl_command *command, const char *group);
/* The group's verbs or, if it is NULL, the words that can start a command. The caller releases the array. */
json_t *next_command_words(const char *group);

/* suggest.c */
int refuse_option(const struct ctl_command *command, const char *word, struct error *err);
int refuse_word(const char *group, const char *word, struct error *err);

/* operands.c */
int read_operands(struct invocation *invocation, const json_t *words, struct error *err);
/* After that. */
int read_snapshot_options(struct invocation *invocation, struct error *err);
int code_value(const char *word, json_t **value, struct error *err);
int file_value(const char *path, json_t **value, struct error *err);

/* request.c */
int open_client(const struct invocation *invocation, struct api_client **client, struct error *err);
int connect_to_reod(struct invocation *invocation, struct error *err);
int send_request(struct invocation *invocation, json_t **reply, struct error *err);
void show_reply(const struct invocation *invocation, const json_t *reply);
/* Shows the error, takes the reply (which may be NULL), and returns `exit_status`. */
int fail(const struct invocation *invocation, json_t *reply, const struct error *err, int exit_status);
int run_request(struct invocation *invocation);
int run_deletion(struct invocation *invocation);
int run_status(struct invocation *invocation);

/* send.c, receive.c */
int run_send(struct invocation *invocation);
int run_receive(struct invocation *invocation);

/* top.c */
int run_top(struct invocation *invocation);
void print_load(const struct invocation *invocation, const json_t *reply);

/* codes.c */
int run_code_list(struct invocation *invocation);

/* wait.c */
/* Updates `job` until it has ended. Fails unless it is done. */
int wait_for_job(struct invocation *invocation, json_t *job, struct error *err);
int run_pool_wait(struct invocation *invocation);
int run_replication(struct invocation *invocation);

/* help.c, completion.c */
void print_help(const struct invocation *invocation);
int run_help(struct invocation *invocation);
int run_manual(struct invocation *invocation);
int run_completion(struct invocation *invocation);
int run_complete(struct invocation *invocation);
