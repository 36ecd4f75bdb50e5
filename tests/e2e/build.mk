TEST_PROGRAMS += $(BUILD)/tests/reo-load
$(BUILD)/tests/reo-load: $(call objects,tests/e2e/load.c) $(LIBINITIATOR) $(LIBREO)
	$(link) $(LIBINITIATOR_LIBS)
