# Libraries come first, because the programs' rules name them.
CLIENT_LIBRARIES := clients/common/build.mk clients/iscsi/build.mk clients/trace/build.mk
include $(CLIENT_LIBRARIES) $(filter-out $(CLIENT_LIBRARIES),$(wildcard clients/*/build.mk))
