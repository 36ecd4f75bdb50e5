LIBREO := $(BUILD)/lib/libreo.a
LIBREO_LIBS := -lisal -lxxhash -lcrypto
$(LIBREO): $(call objects,$(call sources,reo))
