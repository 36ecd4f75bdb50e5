LIBREO := $(BUILD)/lib/libreo.a
LIBREO_LIBS := -lisal
$(LIBREO): $(call objects,$(call sources,reo))
