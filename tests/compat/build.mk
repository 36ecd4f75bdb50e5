# The last release's own programs, from this repository's history. They are the same with SANITIZE=1, so that run
# leaves them out.
RELEASED := 209dc8f
RELEASED_DIR := $(BUILD)/released/$(RELEASED)

ifeq ($(SANITIZE),)
test-programs: $(RELEASED_DIR)/built
endif

$(RELEASED_DIR)/built:
	+@if git cat-file -e $(RELEASED)^{commit} 2>/dev/null; then \
		rm -rf $(@D) && mkdir -p $(@D) && git archive $(RELEASED) | tar -x -C $(@D) && \
		$(MAKE) --no-print-directory -s -C $(@D) BUILD=build CFLAGS='-O0 -w' build/bin/reod build/bin/reoctl \
			build/bin/reo-node && \
		rm -rf $(@D)/build/obj && touch $@; \
	fi
