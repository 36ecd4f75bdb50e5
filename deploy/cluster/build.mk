.PHONY: run-cluster
run-cluster:
	@deploy/setup.sh cluster
	@echo "Building in $(BUILD)/"
	+@$(MAKE_PARALLEL) all
	@exec deploy/cluster/demo.sh $(BUILD)/bin "$(DEMO_DIR)-cluster"
