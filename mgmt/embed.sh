#!/bin/sh
# Usage: embed.sh PREACT_SOURCES FILE...
# Prints the C source of mgmt/web_files.h's table: the given files of mgmt/web/, and Preact's modules under preact/.
set -eu
preact=$1
shift
if [ ! -f "$preact/preact.js" ]; then
    echo "There is no $preact/preact.js. Install node-preact, or set PREACT to the src folder of Preact 8." >&2
    exit 1
fi

# entry NAME, with its bytes on standard input
entry() {
    od -An -v -tu1 | awk -v name="$1" '
        BEGIN { printf "{.name = \"%s\", .bytes = (const unsigned char[]){\n", name }
        { bytes += NF; gsub(/[0-9]+/, "&,"); print }
        END { printf "0}, .length = %d},\n", bytes }'
}

echo '#include "mgmt/web_files.h"'
echo 'const struct web_file web_files[] = {'
for file; do
    entry "${file#mgmt/web/}" <"$file"
done
# Preact's imports leave out the ".js", which a browser does not add.
find "$preact/" -name '*.js' -printf '%P\n' | LC_ALL=C sort | while read -r module; do
    sed "/^import /s/';/.js';/" "$preact/$module" | entry "preact/$module"
done
echo '{0}};'
