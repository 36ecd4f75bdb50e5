TEST_PROGRAMS += $(BUILD)/tests/reo-probe
$(BUILD)/tests/reo-probe: $(call objects,tests/cluster/probe.c) $(LIBREO)
	$(link) -liscsi
