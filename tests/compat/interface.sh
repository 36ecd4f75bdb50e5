# shellcheck shell=bash
# What users type and script against, one fact to a line. A later release may only add lines.

# required_words COMMAND, from its help: how many operands it cannot do without, and which options.
required_words() {
    local usage operands
    usage=$(sed -n "s/^Usage: reoctl $1//p" | sed 's/\[[^]]*\]//g; s/\.\.\.//g')
    operands=$(wc -w <<<"${usage%%--*}")
    echo "command reoctl $1 needs $operands operands and [$({ grep -o -e '--[a-z-]*' <<<"$usage" || true; } | xargs)]"
}

list_commands() {
    local command help
    while read -r command; do
        # shellcheck disable=SC2086
        help=$(reoctl help $command)
        required_words "$command" <<<"$help"
        list_options "reoctl $command" <<<"$help"
    done < <(reoctl --help | sed -n '/^Commands:/,/^$/s/^  \([a-z]* \?[a-z]*[a-z]\)  .*/\1/p')
}

# list_options PROGRAM, from its help.
list_options() {
    sed -En "s/^  (--[a-z-]+( [^ a-z][^ ]*)?).*/option $1 \1/p"
}

list_api() {
    curl -sSf -H "Authorization: Bearer $(<reod/token)" "$(<reod/api-url)/v1/openapi.json" | jq -r '
        def kind:
            if .["$ref"] then .["$ref"] | sub(".*/"; "")
            elif .anyOf then [.anyOf[] | kind] | join("|")
            elif .items then (.items | kind) + "[]"
            else [.type] | flatten | join("|") end;
        def fields($of):
            (.required // []) as $always | .properties // {} | to_entries[] | .key as $name |
            "field \($of) \($name) \(.value | kind)", (select($always | index($name)) | "always \($of) \($name)"),
            "value \($of) \($name) \(.value.enum[]?)";
        (.components.schemas | to_entries[] | .key as $name | .value | fields($name)),
        (.paths | to_entries[] | .key as $path | .value | to_entries[] |
            "\(.key | ascii_upcase) \($path)" as $route | .value |
            .requestBody.content."application/json".schema as $body |
            "route \($route) needs [\([(.parameters[]? | select(.required).name), $body.required[]?] | join(","))]",
            (select(."x-read-only-token") | "read-only \($route)"),
            (.parameters[]? | "argument \($route) \(.name) \(.schema | kind)"),
            ($body.properties // {} | to_entries[] | "argument \($route) \(.key) \(.value | kind)"),
            (.responses | to_entries[] | .key as $status | .value.content[].schema |
                "reply \($route) \($status) \(kind)", fields($route)))'
}

list_metrics() {
    curl -sSf -H "Authorization: Bearer $(<reod/token)" "$(<reod/api-url)/metrics" | sed -n 's/^# TYPE /metric /p'
}

list_settings() {
    query '.settings | keys[] | "setting pool \(.)"' pool show tank
    query '.settings | keys[] | "setting volume \(.)"' volume show tank/vol
    query '.items[] | "code \(.name)"' code list
}

# Starts a gateway, and prints the lines in order.
list_interface() {
    local program
    serve mirror 2
    {
        list_commands
        for program in reoctl reod reo-node; do "$program" --help | list_options "$program"; done
        list_api
        list_metrics
        list_settings
    } | LC_ALL=C sort -u
}
