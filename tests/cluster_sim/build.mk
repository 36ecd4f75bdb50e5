# The cluster's simulator. See docs/simulator.md.
CLUSTER_SIM := $(BUILD)/tests/cluster-simulator
CLUSTER_SIM_SOURCES := $(call sources,tests/cluster_sim)
CLUSTER_SIM_PARTS := $(call objects,$(CLUSTER_SIM_SOURCES)) $(LIBSERVER) $(LIBMGMT) $(LIBBACKEND) $(LIBPROTO) $(LIBREO)
CLUSTER_SIM_WRAPS = $(shell grep -oh '__wrap_[a-z_]\+' $(CLUSTER_SIM_SOURCES) | sort -u | sed 's/__wrap_/-Wl,--wrap=/')
CLUSTER_SIM_LIBS = $(CLUSTER_SIM_WRAPS) $(LIBMGMT_LIBS) $(LIBBACKEND_LIBS) $(LIBREO_LIBS) -lcurl -lm
CLUSTER_SOAK_HISTORIES ?= 20000
TEST_PROGRAMS += $(CLUSTER_SIM)

$(CLUSTER_SIM): $(CLUSTER_SIM_PARTS)
	$(link) $(CLUSTER_SIM_LIBS)

.PHONY: soak-cluster
soak-cluster: $(CLUSTER_SIM)
	$(CLUSTER_SIM) --seed $(SOAK_SEED) --count $(CLUSTER_SOAK_HISTORIES) --coverage

# The same with a safeguard cut out of a copy of one file, to show that the model misses it.
SAFEGUARDS := fencing lease-check
$(BUILD)/gen/without/fencing.c: server/node/served_disk.c
$(BUILD)/gen/without/fencing.c: CUT = /^static int check_standing(/{n;s/{/{ return 0;/}; \
	/^static bool yields_to(/{n;s/{/{ return true;/}; s/disk->holder->revoked = status;/(void)status;/
$(BUILD)/gen/without/lease-check.c: server/cluster/forward.c
$(BUILD)/gen/without/lease-check.c: CUT = s/cluster_has_lease(cluster)/true/g
TEST_PROGRAMS += $(if $(SANITIZE),,$(SAFEGUARDS:%=$(CLUSTER_SIM)-without-%))

$(SAFEGUARDS:%=$(BUILD)/gen/without/%.c): tests/cluster_sim/build.mk | $(WIRE).h
	@mkdir -p $(@D)
	sed '$(CUT)' $(filter %.c,$^) >$@

$(SAFEGUARDS:%=$(CLUSTER_SIM)-without-%): $(CLUSTER_SIM)-without-%: \
		$(call objects,$(BUILD)/gen/without/%.c) $(CLUSTER_SIM_PARTS)
	$(link) $(CLUSTER_SIM_LIBS)
