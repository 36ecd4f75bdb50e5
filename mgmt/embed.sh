#!/bin/sh
# Prints the C source of mgmt/web_files.h's table, holding the given files.
set -eu
echo '#include "mgmt/web_files.h"'
echo 'const struct web_file web_files[] = {'
for file; do
    echo "{\"${file##*/}\", $(wc -c <"$file"), (const unsigned char[]){"
    od -An -v -tu1 "$file" | sed 's/[0-9][0-9]*/&,/g'
    echo '0}},'
done
echo '{0}};'
