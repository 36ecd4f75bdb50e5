# shellcheck shell=bash
# Headless Chromium, driven over WebDriver. Elements are named by XPath.

# webdriver METHOD PATH [JSON]: prints the reply's value.
webdriver() {
    curl -sS --fail-with-body -X "$1" ${3:+--data-binary "$3"} "$WEBDRIVER/$2" | jq -c .value
}

start_browser() {
    local port flags=(--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
        --disable-component-update --disable-sync --disable-dev-shm-usage --no-proxy-server '--window-size=1280,1400'
        "--user-data-dir=$T/browser")
    ((EUID)) || flags+=(--no-sandbox) # Chromium does not start as root otherwise
    port=$(free_port)
    start chromedriver env HOME="$T" TMPDIR="$T" chromedriver "--port=$port"
    wait_until_ready chromedriver is_listening "$port"
    WEBDRIVER=http://127.0.0.1:$port
    WEBDRIVER+=/session/$(webdriver POST session "$(printf '%s\n' "${flags[@]}" | jq -Rn --arg binary "$(command -v chromium)" '
        {capabilities: {alwaysMatch: {timeouts: {implicit: 60000}, "goog:loggingPrefs": {browser: "SEVERE"},
            "goog:chromeOptions": {binary: $binary, args: [inputs]}}}}')" | jq -r .sessionId)
    AT_EXIT+=(stop_browser)
}

stop_browser() {
    curl -sS -X DELETE "$WEBDRIVER" >/dev/null
}

visit() {
    webdriver POST url "$(jq -n --arg url "$1" '{$url}')" >/dev/null
}

# resize_window WIDTH HEIGHT
resize_window() {
    webdriver POST window/rect "{\"width\": $1, \"height\": $2}" >/dev/null
}

# Waits until there is such an element, and prints its id.
element() {
    local found
    found=$(webdriver POST element "$(jq -n --arg value "$1" '{using: "xpath", $value}')") ||
        fail "no $1 on the page, which says: $(page_text)"
    jq -r '.[]' <<<"$found"
}

click() {
    local id
    id=$(element "$1")
    webdriver POST "element/$id/click" '{}' >click.json || fail "cannot click $1: $(cat click.json)"
}

# type_into FIELD_NAME TEXT
type_into() {
    local id
    id=$(element "//*[@name='$1']")
    webdriver POST "element/$id/clear" '{}' >/dev/null
    webdriver POST "element/$id/value" "$(jq -n --arg text "$2" '{$text}')" >/dev/null
}

# Prints the value of a JavaScript expression, as JSON.
evaluate() {
    webdriver POST execute/sync "$(jq -n --arg script "return $1" '{$script, args: []}')"
}

page_text() {
    evaluate document.body.innerText | jq -r .
}

page_shows() {
    local text
    text=$(page_text)
    grep -Eq -- "$1" <<<"$text" || { echo "$text" && return 1; }
}

# Script errors and refusals by the content security policy. The API's own refusals are not among them.
expect_quiet_console() {
    expect_json "$(webdriver POST se/log '{"type": "browser"}')" 'all(.[]; .source == "network")'
}

# Only with SCREENSHOTS=DIRECTORY.
screenshot() {
    [[ -z ${SCREENSHOTS:-} ]] || webdriver GET screenshot | jq -r . | base64 -d >"$SCREENSHOTS/$1.png"
}
