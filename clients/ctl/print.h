/* How replies are shown to people. */
#pragma once

#include "clients/ctl/command.h"
#include "clients/ctl/output.h"

typedef void printer(const struct invocation *invocation, const json_t *reply);

/* print_pools.c */
printer print_status, print_pool, print_pool_summary, print_pool_list, print_creation, print_migration,
    print_upgrade, print_removal, print_scan, print_job_start, print_job, print_job_list;
/* print_classes.c */
printer print_class_list, print_class_creation, print_choices;
/* print_volumes.c */
printer print_volume, print_volume_line, print_export, print_unexport, print_volume_list, print_snapshot_list,
    print_new_snapshots, print_sent, print_received, print_rollback, print_diff, print_deletion,
    print_freeing, print_lost_ranges, print_target, print_target_list, print_session_list;
/* print_hosts.c */
printer print_host_list;
/* print_tokens.c */
printer print_new_token, print_token_list;
/* print_replication.c */
printer print_remote_list, print_replication_list, print_replication_run, print_acceptance,
    print_receipt_list;
/* Its state, and how far it has come. */
struct phrase replication_phrase(const json_t *replication);
/* ", replication lag 5m" for the worst of a pool's, or nothing. */
struct phrase lag_phrase(const json_t *pool);
/* print_other.c */
printer print_disk_list, print_event_list, print_cluster, print_code_list, print_drawing;

/* "survives 2 failures", with the domains if those are fewer. */
struct phrase survival_phrase(const json_t *object, const char *noun);
void print_classes(const json_t *classes);
/* A table of the reply's "items", or else the text `if_none`. */
typedef void row_adder(json_t *table, const json_t *item);
void print_items(const json_t *reply, const char *header, row_adder *add_row, const char *if_none);
/* Likewise for any array. */
void print_rows(const json_t *items, const char *header, row_adder *add_row, const char *if_none);
/* Adds a row for each of the object's "settings". */
void add_settings(json_t *table, const json_t *object);
