PROGRAMS += $(BUILD)/bin/reo-sim
# Wrapping plan_run lets the simulator count XOR traffic with no counter in the engine's hot path.
$(BUILD)/bin/reo-sim: $(call objects,$(call sources,clients/sim)) $(LIBTRACE) $(LIBREO)
	$(link) -Wl,--wrap=plan_run $(LIBREO_LIBS) -lm
