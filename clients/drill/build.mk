PROGRAMS += $(BUILD)/bin/reo-drill
$(BUILD)/bin/reo-drill: $(call objects,$(call sources,clients/drill)) $(LIBINITIATOR) $(LIBCLIENT) $(LIBREO)
	$(link) $(LIBINITIATOR_LIBS) $(LIBCLIENT_LIBS) -lpthread
