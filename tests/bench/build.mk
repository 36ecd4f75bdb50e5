# Not among the test programs: only `make bench` and `make lint` need Jerasure, whose headers name each other bare.
JERASURE_CPPFLAGS := -isystem /usr/include/jerasure
$(BUILD)/obj/tests/bench/kernels.o $(BUILD)/tidy/tests/bench/kernels.ok: override CPPFLAGS += $(JERASURE_CPPFLAGS)
$(BUILD)/tests/bench-kernels: $(call objects,tests/bench/kernels.c) $(LIBREO)
	$(link) -lJerasure $(LIBREO_LIBS)

# Nor is bench-disk, which needs libfuse. The drive inside it needs nothing, and has unit tests.
$(BUILD)/tests/bench-disk: $(call objects,tests/bench/disk.c tests/bench/drive.c) $(LIBINITIATOR) $(LIBREO)
	$(link) -lfuse3 $(LIBINITIATOR_LIBS) -lm
$(BUILD)/tests/unit-drive: $(call objects,tests/bench/drive.c)
