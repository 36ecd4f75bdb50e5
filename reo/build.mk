LIBREO := $(BUILD)/lib/libreo.a
LIBREO_LIBS := -lisal -lxxhash
$(LIBREO): $(call objects,$(call sources,reo))
