LIBPROTO := $(BUILD)/lib/libproto.a
LIBPROTO_LIBS := -lprotobuf-c -levent -lssl -lcrypto
WIRE := $(BUILD)/gen/proto/reo.pb-c
$(LIBPROTO): $(call objects,$(call sources,proto) $(WIRE).c)

$(WIRE).c $(WIRE).h &: proto/reo.proto
	@mkdir -p $(BUILD)/gen
	protoc-c --c_out=$(BUILD)/gen $<

.PHONY: generated
generated: $(WIRE).h
$(call objects,$(call sources,proto backend server tests)): | $(WIRE).h
