#!/bin/sh
# In a guest: runs each line "NUMBER COMMAND" of standard input, for guest.sh.
stty -echo
echo "@0 ended 0"
while read -r number command; do
    sh -ec "$command" </dev/null
    echo "@$number ended $?"
done
