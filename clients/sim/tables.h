/* The papers' experiments, printed in Markdown beside the papers' figures. */
#pragma once

#include "clients/sim/experiment.h"

/* Each paper reports two workloads. */
enum paper_workload {
    WORKLOAD_SPC1,
    WORKLOAD_PROTOTYPICAL,
    WORKLOAD_WEB,
    WORKLOAD_FINANCIAL,
};

/* `base` gives the load, the disks and any settings; each table sets the rest. */
int print_reo_table(const struct experiment *base, enum paper_workload workload, struct error *err);
int print_pro_table(const struct experiment *base, enum paper_workload workload, struct error *err);
int print_spp_table(const struct experiment *base, enum paper_workload workload, struct error *err);
