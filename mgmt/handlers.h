/* The handlers of mgmt/routes.c, by the file that has them. */
#pragma once

#include "mgmt/call.h"

typedef int handler(struct api_call *call);

/* gateway.c */
handler show_server, list_events, show_cluster, drain_gateway, resume_gateway;
/* hosts.c */
handler list_hosts, create_host, delete_host;
/* tokens.c */
handler list_tokens, create_token, revoke_token;
/* status.c */
handler show_status;
/* pools.c */
handler list_pools, create_pool, set_pool, destroy_pool, release_pool, scan_pools, list_disks, import_pool,
    rename_pool, list_lost_ranges, migrate_pool;
/* encryption.c */
handler unlock_pool, rekey_pool;
/* members.c */
handler add_member, add_spare, remove_spare, set_member, replace_member, pull_member, insert_member,
    clear_member, fault_member;
/* care.c */
handler trim_pool, grow_member;
/* classes.c */
handler list_classes, create_class, delete_class;
/* volumes.c */
handler list_volumes, create_volume, show_volume, set_volume, delete_volume, rename_volume, resize_volume,
    promote_volume, list_snapshots;
/* How long the request lets the figures of space take. */
uint64_t space_patience(const struct api_call *call);
/* snapshots.c */
handler create_snapshots, roll_back, clone_snapshot, diff_snapshots, measure_snapshots, delete_snapshots,
    hold_snapshot, release_snapshot;
/* streams.c */
handler plan_stream, give_piece, begin_receipt, take_piece, finish_receipt, finish_receipts, drop_receipt,
    list_receipts;
/* remotes.c */
handler list_remotes, add_remote, remove_remote;
/* replications.c */
handler list_replications, create_replication, show_replication, set_replication, run_replication,
    delete_replication;
/* replicas.c */
handler greet_sender, choose_base, prune_replicas, accept_sender;
/* exports.c */
handler export_volume, unexport_volume, list_targets, show_target, set_target, list_sessions;
/* load.c */
handler list_load, show_load_history;
/* jobs.c */
handler list_jobs, show_job, pause_job, resume_job, cancel_job, scrub_pool, upgrade_pool, settle_pool;
/* codes.c */
handler list_codes, show_code, plan_code, show_layout;
/* metrics.c, openapi.c */
handler show_metrics, show_openapi;
