PROGRAMS += $(BUILD)/bin/reoctl
$(BUILD)/bin/reoctl: $(call objects,$(call sources,clients/ctl)) $(LIBCLIENT) $(LIBREO)
	$(link) $(LIBCLIENT_LIBS) $(LIBREO_LIBS) -pthread
