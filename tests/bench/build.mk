# Not among the test programs: only `make bench` and `make lint` need Jerasure, whose headers name each other bare.
JERASURE_CPPFLAGS := -isystem /usr/include/jerasure
$(BUILD)/obj/tests/bench/kernels.o $(BUILD)/tidy/tests/bench/kernels.ok: override CPPFLAGS += $(JERASURE_CPPFLAGS)
$(BUILD)/tests/bench-kernels: $(call objects,tests/bench/kernels.c) $(LIBREO)
	$(link) -lJerasure $(LIBREO_LIBS)
