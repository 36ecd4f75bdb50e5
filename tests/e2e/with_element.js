// The body of an asynchronous WebDriver script, for browser.sh. It gives null, or else what stood in the way to the last.
const [use, xpath, text, patienceMs, finish] = arguments;
const deadline = performance.now() + patienceMs;

// Why a pointer could not reach it, or null.
function obstacle(element) {
  element.scrollIntoView({ block: 'nearest' });
  const [box] = element.getClientRects();
  if (!box) return 'it is hidden';
  const top = document.elementFromPoint(box.x + box.width / 2, box.y + box.height / 2);
  return element.contains(top) ? null : `it is under ${top?.outerHTML.slice(0, 100)}`;
}

function choose(option) {
  option.selected = true;
  for (const type of ['input', 'change']) option.parentNode.dispatchEvent(new Event(type, { bubbles: true }));
}

function attempt() {
  const element = document.evaluate(xpath, document, null, XPathResult.FIRST_ORDERED_NODE_TYPE).singleNodeValue;
  if (!element) return 'there is none';
  if (use === 'find') return null;
  const control = element.closest('select') ?? element;
  const trouble = obstacle(control);
  if (trouble) return trouble;
  control.focus();
  if (use === 'fill') {
    element.select();
    document.execCommand(text === '' ? 'delete' : 'insertText', false, text);
  } else if (control !== element) {
    choose(element);
  } else {
    element.click();
  }
  return null;
}

(function poll() {
  const trouble = attempt();
  if (trouble && performance.now() < deadline) setTimeout(poll, 20);
  else finish(trouble);
})();
