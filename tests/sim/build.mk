# The simulator. See docs/simulator.md.
SIMULATOR := $(BUILD)/tests/simulator
SOAK_HISTORIES ?= 100000
SOAK_SEED ?= 0
TEST_PROGRAMS += $(SIMULATOR)

$(SIMULATOR): $(call objects,$(call sources,tests/sim) $(wildcard backend/sim_*.c)) $(LIBREO)
	$(link) $(LIBREO_LIBS)

.PHONY: soak
soak: $(SIMULATOR)
	$(SIMULATOR) --seed $(SOAK_SEED) --count $(SOAK_HISTORIES)

$(BUILD)/tests/unit-engine: $(call objects,tests/sim/model.c tests/sim/audit.c)
