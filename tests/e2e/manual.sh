# shellcheck shell=bash
# Reads the manual, so that tests run what it says.

# manual_commands PAGE HEADING: the lines of the sh blocks under that heading. Fails if there are none.
manual_commands() {
    awk -v heading="## $2" '/^## / { inside = $0 == heading } /^```/ { code = $0 == "```sh"; next } inside && code' \
        "$ROOT/docs/$1" | grep .
}
