LIBTRACE := $(BUILD)/lib/libtrace.a
$(LIBTRACE): $(call objects,$(call sources,clients/trace))
