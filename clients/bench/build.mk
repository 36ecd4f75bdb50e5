PROGRAMS += $(BUILD)/bin/reo-bench
$(BUILD)/bin/reo-bench: $(call objects,$(call sources,clients/bench)) $(LIBINITIATOR) $(LIBTRACE) $(LIBREO)
	$(link) $(LIBINITIATOR_LIBS) -lm
