include $(wildcard clients/*/build.mk)
