// Builds elements. Strings only ever become text nodes, so no name can turn into markup.

function fill(element, attributes, children) {
  for (const [key, value] of Object.entries(attributes)) {
    if (key.startsWith('on')) element[key] = value;
    else if (value !== false && value != null) element.setAttribute(key, value === true ? '' : value);
  }
  element.append(...present(children));
  return element;
}

const present = (children) => children.flat(Infinity).filter((child) => child !== false && child != null);

export const h = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS('http://www.w3.org/2000/svg', tag), attributes, children);

export const button = (label, onclick) => h('button', { type: 'button', onclick }, label);

export function table(headings, rows) {
  const body = h('tbody', {}, rows);
  // A narrow window has no room for columns, and shows each cell beside its heading.
  for (const cell of body.querySelectorAll('td + td')) cell.dataset.heading = headings[cell.cellIndex];
  return h('div', { class: 'scroll' },
    h('table', {}, h('thead', {}, h('tr', {}, headings.map((heading) => h('th', {}, heading)))), body));
}

export const row = (cells, attributes = {}) => h('tr', attributes, cells.map((cell) => h('td', {}, cell)));

// Changes only what differs, so that focus, selection and a click in progress outlive a refresh.
function patchChildren(parent, wanted) {
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
  wanted.forEach((node, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.append(node);
    else if (old.nodeName !== node.nodeName) old.replaceWith(node);
    else if (old.nodeType !== Node.TEXT_NODE) patchElement(old, node);
    else if (old.data !== node.data) old.data = node.data;
  });
}

function patchElement(old, wanted) {
  for (const name of old.getAttributeNames()) if (!wanted.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of wanted.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  old.onclick = wanted.onclick;
  patchChildren(old, [...wanted.childNodes]);
}

export function show(id, ...children) {
  patchChildren(document.getElementById(id), [...h('div', {}, children).childNodes]);
}
