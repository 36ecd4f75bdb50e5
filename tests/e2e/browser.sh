# shellcheck shell=bash disable=SC2034
# Headless Chromium, driven over WebDriver. Elements are named by XPath.
#
# The page is drawn again whenever a reply arrives. So an element is found and used within one turn of the page's event
# loop: between two WebDriver commands it could be replaced, or move from under the pointer.

BROWSER_ZONE=Asia/Kathmandu # far from UTC, so that a time that is not local shows
KEY_ENTER=$'\xee\x80\x87' KEY_ESCAPE=$'\xee\x80\x8c' KEY_TAB=$'\xee\x80\x84'

# request METHOD PATH [JSON]: prints the reply.
request() {
    curl -sS --fail-with-body -X "$1" ${3:+--data-binary "$3"} "$WEBDRIVER/$2"
}

# The same, but prints the reply's value.
webdriver() {
    request "$@" | jq -c .value
}

# Prints the text as a JSON string. Starting jq for it would take most of a test's time.
quoted() {
    local text=${1//\\/\\\\}
    text=${text//\"/\\\"}
    printf '"%s"' "${text//$'\n'/\\n}"
}

WITH_ELEMENT=$(quoted "$(<"$ROOT/tests/e2e/with_element.js")")

start_browser() {
    local port flags=(--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
        --disable-component-update --disable-sync --disable-dev-shm-usage --no-proxy-server '--window-size=1000,800'
        "--user-data-dir=$T/browser")
    ((EUID)) || flags+=(--no-sandbox) # Chromium does not start as root otherwise
    port=$(free_port)
    start chromedriver env TZ="$BROWSER_ZONE" HOME="$T" TMPDIR="$T" chromedriver "--port=$port"
    wait_until_ready chromedriver is_listening "$port"
    WEBDRIVER=http://127.0.0.1:$port
    WEBDRIVER+=/session/$(webdriver POST session "$(printf '%s\n' "${flags[@]}" | jq -Rn \
        --arg binary "$(command -v chromium)" --argjson ms "${PATIENCE:-60}000" '
        {capabilities: {alwaysMatch: {timeouts: {script: (2 * $ms)}, acceptInsecureCerts: true,
            "goog:loggingPrefs": {browser: "SEVERE"},
            "goog:chromeOptions": {binary: $binary, args: [inputs]}}}}')" | jq -r .sessionId)
    AT_EXIT+=(stop_browser)
}

stop_browser() {
    curl -sS -X DELETE "$WEBDRIVER" >/dev/null
}

visit() {
    request POST url "{\"url\": $(quoted "$1")}" >/dev/null
}

reload() {
    request POST refresh '{}' >/dev/null
}

# devtools COMMAND JSON
devtools() {
    request POST goog/cdp/execute "{\"cmd\": \"$1\", \"params\": $2}" >/dev/null
}

# resize_window WIDTH HEIGHT
resize_window() {
    devtools Emulation.setDeviceMetricsOverride "{\"width\": $1, \"height\": $2, \"deviceScaleFactor\": 1, \"mobile\": false}"
}

# prefer_scheme light|dark
prefer_scheme() {
    devtools Emulation.setEmulatedMedia "{\"features\": [{\"name\": \"prefers-color-scheme\", \"value\": \"$1\"}]}"
}

# with_element USE XPATH [TEXT]: waits until one of with_element.js's uses succeeds on it.
with_element() {
    local reply arguments
    arguments="\"$1\", $(quoted "$2"), $(quoted "${3:-}"), ${PATIENCE:-60}000"
    reply=$(request POST execute/async "{\"script\": $WITH_ELEMENT, \"args\": [$arguments]}") || true
    [[ $reply == '{"value":null}' ]] || fail "cannot $1 $2: $reply. The page says: $(page_text)"
}

element() {
    with_element find "$1"
}

click() {
    with_element click "$1"
}

# type_into FIELD_NAME TEXT: it takes the place of what was there. It goes in as if pasted, since single keys are slow.
type_into() {
    with_element fill "//*[@name='$1' and not(@type='checkbox')]" "$2"
}

# press_keys KEY...: wherever the focus is.
press_keys() {
    local key strokes=''
    for key; do strokes+=${strokes:+,}"{\"type\": \"keyDown\", \"value\": \"$key\"}, {\"type\": \"keyUp\", \"value\": \"$key\"}"; done
    request POST actions "{\"actions\": [{\"type\": \"key\", \"id\": \"keyboard\", \"actions\": [$strokes]}]}" >/dev/null
}

# Prints the value of a JavaScript expression, as JSON.
evaluate() {
    local reply
    reply=$(request POST execute/sync "{\"script\": $(quoted "return $1"), \"args\": []}") || fail "$1 gave $reply"
    reply=${reply#*:}
    echo "${reply%\}}"
}

# holds JAVASCRIPT_CONDITION
holds() {
    [[ $(evaluate "$1") == true ]] || { echo "not so: $1" && return 1; }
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

# Only with SCREENSHOTS=DIRECTORY: the whole page or dialog, at a desktop's width and a phone's, in light and dark.
screenshot() {
    local scheme width
    [[ -n ${SCREENSHOTS:-} ]] || return 0
    for width in 390 1280; do
        resize_window "$width" 500
        resize_window "$width" "$(evaluate '(document.querySelector("dialog[open]") ?? document.documentElement).scrollHeight + 50')"
        for scheme in dark light; do
            prefer_scheme "$scheme"
            request GET screenshot | jq -r .value | base64 -d >"$SCREENSHOTS/$1-$width-$scheme.png"
        done
    done
    resize_window 1000 800
}
