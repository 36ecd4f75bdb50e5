PREFIX ?= /usr/local
SYSCONFDIR ?= /etc
UNITDIR ?= $(PREFIX)/lib/systemd/system
DEB_DIR ?= $(BUILD)

.PHONY: install install-files deb
install:
	@deploy/setup.sh run
	+@$(MAKE_PARALLEL) install-files
	@echo "Installed in $(DESTDIR)$(PREFIX). Next: man reod"

install-files: $(PROGRAMS)
	install -D -t "$(DESTDIR)$(PREFIX)/bin" $(filter-out %.so,$(PROGRAMS))
	install -D -m 644 -t "$(DESTDIR)$(PREFIX)/lib/reo" $(filter %.so,$(PROGRAMS))
	deploy/install-data.sh $(BUILD)/bin "$(DESTDIR)" "$(PREFIX)" "$(UNITDIR)" "$(SYSCONFDIR)"

deb:
	@deploy/setup.sh deb
	+@stage=$$(mktemp -d) && trap 'rm -rf "$$stage"' EXIT && \
		$(MAKE_PARALLEL) install-files DESTDIR="$$stage/debian/reo" PREFIX=/usr UNITDIR=/lib/systemd/system \
			SYSCONFDIR=/etc && \
		deploy/debian/pack.sh "$$stage" $(VERSION) "$(DEB_DIR)"
