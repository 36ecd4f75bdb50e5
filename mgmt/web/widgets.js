// The small parts that pages are made of. Preact puts every string into the page as text, and never as HTML.
import { path } from './api.js';
import { h } from './preact/preact.js';
import { isAdmin } from './store.js';

export { h };

const TONES = {
  healthy: 'ok', ok: 'ok', done: 'ok', up: 'ok', idle: 'ok', good: 'ok',
  warning: 'warning', degraded: 'warning', slow: 'warning', rebuilding: 'warning', leaving: 'warning', paused: 'warning',
  retrying: 'warning', drained: 'warning',
  unavailable: 'critical', locked: 'critical', absent: 'critical', pulled: 'critical', failed: 'critical', down: 'critical',
  failing: 'critical',
};

export const badge = (state, tone = TONES[state]) => h('span', { class: `badge ${tone ?? ''}` }, state);
export const quiet = (...text) => h('span', { class: 'quiet' }, text);
export const note = (...text) => h('p', { class: 'quiet' }, text);
export const warning = (...text) => h('p', { class: 'problem warning' }, text);
export const code = (text) => h('code', {}, text);
export const bar = (share, label) => h('progress', { value: share || 0, 'aria-label': label });
export const figure = (value, label) => h('div', { class: 'figure' }, h('strong', {}, value), quiet(label));

export const link = (text, href) => h('a', { href }, text);
export const poolAddress = (name) => path`#/pools/${name}`;
export const volumeAddress = ({ pool, name }) => path`#/volumes/${pool}/${name}`;
export const poolLink = (name) => link(name, poolAddress(name));
export const volumeLink = (volume, text = volume.name) => link(text, volumeAddress(volume));

export function go(address) {
  location.hash = address;
}

// The key keeps Preact from turning the button under a finger or the focus into another one.
export const button = (label, onClick, kind) => h('button', { type: 'button', key: label, class: kind, onClick }, label);

// A button that changes something. A read-only token gets none.
export const action = (label, open, kind) => isAdmin() && button(label, () => open(), `change ${kind ?? ''}`);
export const buttons = (...children) => h('div', { class: 'actions' }, children);

export const heading = (title, ...actions) =>
  h('div', { class: 'heading' }, h('h1', { tabIndex: -1 }, title), buttons(actions));

export const card = (title, actions, ...content) => h('section', { class: 'card', key: title },
  title && h('div', { class: 'heading' }, h('h2', {}, title), buttons(actions)), content);

// links: [text, address] each.
export const tabs = (label, links, isCurrent = (address) => address === location.hash) =>
  h('nav', { class: 'tabs', 'aria-label': label }, links.filter(Boolean).map(([text, href]) =>
    h('a', { href, key: href, 'aria-current': isCurrent(href) && 'page' }, text)));

// pairs: [term, description] each. Those without a description are left out.
export const facts = (...pairs) => h('dl', {}, pairs.filter((pair) => pair && pair[1]).map(([term, description]) =>
  h('div', { key: term }, h('dt', {}, term), h('dd', {}, description))));

// Browsers have a clipboard only for https and loopback. Elsewhere the text is selected, ready to be copied.
function copy(event) {
  const block = event.currentTarget.previousSibling;
  getSelection().selectAllChildren(block);
  navigator.clipboard?.writeText(block.textContent).catch(() => {});
}

export const copyable = (text) => h('div', { class: 'copyable' }, h('pre', {}, text), button('Copy', copy));
