$(LIBSERVER): $(call objects,$(filter-out server/node/main.c,$(call sources,server/node)))

PROGRAMS += $(BUILD)/bin/reo-node
$(BUILD)/bin/reo-node: $(call objects,$(call sources,server/node) server/notify.c server/heap.c server/log.c) $(LIBMGMT) $(LIBBACKEND) $(LIBPROTO) $(LIBREO)
	$(link) $(LIBBACKEND_LIBS) $(LIBREO_LIBS)
