// A table that searches, sorts and turns pages. Only one page of rows is ever drawn, which keeps long lists quick.
import { number } from './format.js';
import { redraw } from './store.js';
import { button, buttons, h, note, quiet } from './widgets.js';

const PAGE_ROWS = 50;
const SEARCHED_FROM_ROWS = 7;
const byText = new Intl.Collator(undefined, { numeric: true }).compare;

// Each list's search, order and page, so that they are as they were left when the user comes back.
const states = new Map();

// `value` gives the text or number to sort by, and text is also what a search looks at. `show` gives the cell.
export const column = (title, value, show = value) => ({ title, value, show });

// `format` makes the text of the value.
export const figures = (title, value, format) =>
  ({ title, value, show: (item) => (value(item) === undefined ? '' : format(value(item))), kind: 'number' });

function stateOf(name, order) {
  const key = `${location.hash} ${name}`;
  if (!states.has(key)) states.set(key, { search: '', page: 0, ...order });
  return states.get(key);
}

function change(state, changes) {
  Object.assign(state, { page: 0 }, changes);
  redraw();
}

function matching(items, columns, search) {
  const words = search.toLowerCase().split(' ').filter(Boolean);
  if (words.length === 0) return items;
  return items.filter((item) => {
    const text = columns.map(({ value }) => value(item)).filter((value) => typeof value === 'string').join(' ').toLowerCase();
    return words.every((word) => text.includes(word));
  });
}

function sorted(items, columns, { by, descending }) {
  const value = columns.find(({ title }) => title === by)?.value;
  if (!value) return items;
  const compare = (a, b) => (typeof a === 'string' ? byText(a, b) : (a ?? -1) - (b ?? -1));
  const ascending = items.map((item) => [value(item), item]).sort(([a], [b]) => compare(a, b)).map(([, item]) => item);
  return descending ? ascending.reverse() : ascending;
}

// The page is drawn every second, and most lists change far less often.
function arranged(items, columns, state) {
  const wanted = [items, state.search, state.by, state.descending];
  if (!state.arrangedFor?.every((each, index) => each === wanted[index])) {
    state.rows = sorted(matching(items, columns, state.search), columns, state);
    state.arrangedFor = wanted;
  }
  return state.rows;
}

function header({ title, kind }, state) {
  const isOrder = state.by === title;
  const sort = () => change(state, { by: title, descending: isOrder ? !state.descending : kind === 'number' });
  return h('th', { class: kind, 'aria-sort': isOrder && (state.descending ? 'descending' : 'ascending') }, button(title, sort));
}

const searchBox = (name, state) => h('input', {
  type: 'search', key: 'search', name: `find-${name}`, placeholder: `Search ${name}`, 'aria-label': `Search ${name}`,
  value: state.search, onInput: (event) => change(state, { search: event.target.value }),
});

function pager(state, first, total) {
  const last = Math.min(first + PAGE_ROWS, total);
  const turn = (label, pages, possible) => h('button',
    { type: 'button', 'aria-disabled': !possible, onClick: () => possible && change(state, { page: state.page + pages }) },
    label);
  return buttons(quiet(`${number(first + 1)} to ${number(last)} of ${number(total)}`),
    turn('Previous', -1, first > 0), turn('Next', 1, last < total));
}

// `items` is undefined until they have arrived. `order` is { by: a column's title, descending }; without it they stay as given.
// `key` tells rows apart, if their names do not.
export function list({ name, items, columns: given, key = (item) => item.name, empty, order, actions }) {
  if (!items) return note('Loading…');
  if (items.length === 0) return note(empty);
  const columns = given.filter(Boolean);
  const state = stateOf(name, order);
  const rows = arranged(items, columns, state);
  state.page = Math.max(0, Math.min(state.page, Math.ceil(rows.length / PAGE_ROWS) - 1));
  const first = state.page * PAGE_ROWS;
  const row = (item) => h('tr', { key: String(key(item)) },
    columns.map(({ title, show, kind }) => h('td', { class: kind, 'data-label': title }, show(item))),
    actions && h('td', { class: 'last' }, buttons(actions(item))));
  return h('div', { class: items.length === 1 ? 'list single' : 'list', key: name },
    h('div', { class: 'tools' },
      (items.length >= SEARCHED_FROM_ROWS || state.search !== '') && searchBox(name, state),
      rows.length > PAGE_ROWS && pager(state, first, rows.length)),
    h('table', { 'aria-label': name },
      h('thead', {}, h('tr', {}, columns.map((each) => header(each, state)), actions && h('td', {}))),
      h('tbody', {}, rows.slice(first, first + PAGE_ROWS).map(row))),
    rows.length === 0 && note('Nothing matches the search.'));
}
