LIBSERVER := $(BUILD)/lib/libserver.a
$(LIBSERVER): $(call objects,$(filter-out server/reod/main.c, \
	$(call sources,server/block server/nbd server/scsi server/legacy server/cluster server/reod) $(wildcard server/*.c server/tgt/*.c)))

PROGRAMS += $(BUILD)/bin/reod
$(BUILD)/bin/reod: $(call objects,server/reod/main.c) $(LIBSERVER) $(LIBMGMT) $(LIBBACKEND) $(LIBPROTO) $(LIBREO)
	$(link) $(LIBMGMT_LIBS) $(LIBBACKEND_LIBS) $(LIBPROTO_LIBS) $(LIBREO_LIBS) -lcurl -lpthread -lm

include $(wildcard server/*/build.mk)
