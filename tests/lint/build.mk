FOLDERS := $(wildcard reo proto backend mgmt server clients tests deploy)
C_FILES = $(sort $(shell find $(FOLDERS) -name '*.[ch]'))
SHELL_FILES = .ci/run $(wildcard deploy/debian/*/p*rm deploy/debian/*/postinst) $(sort $(shell find $(FOLDERS) -name '*.sh' -o -name '*.bash'))
PERL_FILES = $(sort $(shell find $(FOLDERS) -name '*.p[lm]'))
PYTHON_FILES = $(sort $(shell find $(FOLDERS) -name '*.py'))
# How many states the analyzer explores in a function; this is its own default.
TIDY_NODES ?= 225000
LINT_CHECKS := lint-format lint-includes lint-names lint-shell lint-perl lint-python lint-web lint-tidy

.PHONY: lint format $(LINT_CHECKS)
lint:
	@deploy/setup.sh test lint bench
	+@$(MAKE_PARALLEL) --keep-going $(LINT_CHECKS)

format:
	clang-format -i $(C_FILES)

lint-format:
	@clang-format --dry-run --Werror $(C_FILES)

lint-includes:
	@tests/lint/includes.sh $(C_FILES)

lint-names:
	@tests/lint/type_names.sh $(filter-out tests/%,$(C_FILES))

lint-shell:
	@shellcheck $(SHELL_FILES)

lint-perl:
	@perlcritic --quiet --profile tests/lint/perlcriticrc $(PERL_FILES)

lint-python:
	@/usr/bin/python3 -m flake8 --max-line-length 120 $(PYTHON_FILES)

lint-web:
	@NODE_PATH=/usr/share/nodejs eslint --format unix mgmt/web

lint-tidy: $(patsubst %.c,$(BUILD)/tidy/%.ok,$(call sources,$(FOLDERS)))

# The object stands for the file's headers, generated ones included.
$(BUILD)/tidy/%.ok: $(BUILD)/obj/%.o .clang-tidy
	@mkdir -p $(@D)
	@clang-tidy --quiet $*.c -- $(CPPFLAGS) -std=gnu11 -Xclang -analyzer-config -Xclang max-nodes=$(TIDY_NODES) \
		>$@.log 2>&1 || { cat $@.log; exit 1; }
	@mv $@.log $@
