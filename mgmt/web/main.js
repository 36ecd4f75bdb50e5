// Signs in, and draws the page that the address names, again whenever something changes.
//
// A page, in pages/, is a function from the address and from what store.js knows to Preact's elements. Its buttons call
// the functions in actions/, each of which opens the dialog. The other files are the parts that those share.
import { token } from './api.js';
import { closeDialog, drawDialog, messageView } from './dialog.js';
import { phrase } from './format.js';
import { clusterPage } from './pages/cluster.js';
import { eventsPage } from './pages/events.js';
import { exportsPage } from './pages/exports.js';
import { jobsPage } from './pages/jobs.js';
import { loadPage } from './pages/load.js';
import { overviewPage } from './pages/overview.js';
import { poolPage } from './pages/pool.js';
import { replicationPage } from './pages/replication.js';
import { tokensPage } from './pages/tokens.js';
import { volumesPage } from './pages/volumes.js';
import { render } from './preact/preact.js';
import { alarms } from './problems.js';
import { failures, fetchWhatIsDue, forgetAll, isAdmin, isLoading, onRedraw, redraw, statusAttempt } from './store.js';
import { button, code, h, heading, note, quiet, tabs } from './widgets.js';

const TICK_MS = 200;

// By the first part of the address. The other parts are the page's arguments.
const PAGES = new Map([
  ['pools', { title: 'Pools', view: (...parts) => (parts.length > 0 ? poolPage(...parts) : overviewPage()) }],
  ['volumes', { title: 'Volumes', view: volumesPage }],
  ['exports', { title: 'Exports', view: exportsPage }],
  ['replication', { title: 'Replication', view: replicationPage }],
  ['load', { title: 'Load', view: loadPage }],
  ['jobs', { title: 'Jobs', view: jobsPage }],
  ['events', { title: 'Events', view: eventsPage }],
  ['tokens', { title: 'Tokens', view: tokensPage, adminOnly: true }],
  ['gateways', { title: 'Gateways', view: clusterPage }],
]);
const NO_PAGE = { title: 'No such page', view: () => heading('No such page') };

const root = document.getElementById('page');
let complaint = '';
let arrived = false; // at another page, whose heading is to get the focus

function addressParts() {
  try {
    const parts = location.hash.split('/').slice(1).filter(Boolean).map(decodeURIComponent);
    return parts.length > 0 ? parts : ['pools'];
  } catch {
    return [''];
  }
}

function signIn(event) {
  event.preventDefault();
  // A header cannot hold every character, and no token has the others.
  token.set(event.target.elements.token.value.trim().replace(/[^ -~]/g, '?'));
  event.target.reset();
  arrived = true;
  redraw();
}

function signOut(why = '') {
  complaint = why;
  token.forget();
  closeDialog();
  forgetAll();
}

const brand = () => h('strong', { class: 'brand' }, h('img', { src: 'icon.svg', alt: '' }), 'REO');

const signInView = () => h('form', { class: 'card sign-in', key: 'sign-in', onSubmit: signIn },
  h('h1', {}, brand()),
  h('label', {}, 'API token',
    h('input', { name: 'token', type: 'password', autocomplete: 'off', required: true, autofocus: true })),
  note('It is in the file ', code('token'), ' or ', code('token-read-only'), ' in the state directory of ', code('reod'),
    ', and stays in this tab only.'),
  h('p', { class: 'error', role: 'alert' }, complaint),
  h('button', { class: 'primary' }, 'Sign in'));

// It stays in view however far the page is scrolled.
const alarmsView = (status, error) => h('div', { class: 'alarms', key: 'alarms', role: 'alert' },
  error && h('p', {}, `No answer from the gateway (${error.message}). Anything shown below is out of date.`),
  status && alarms(status).map(({ text, address }) => h('a', { href: address, key: text }, text)));

function headerView({ server }, section) {
  const links = [...PAGES].filter(([, page]) => isAdmin() || !page.adminOnly).map(([name, page]) => [page.title, `#/${name}`]);
  return h('header', { key: 'header' }, brand(), tabs('Pages', links, (address) => address === `#/${section}`),
    h('div', { class: 'session' }, quiet(phrase(server.name, !isAdmin() && 'read-only')), button('Sign out', () => signOut())));
}

function signedInView({ value: status, error }) {
  const [section, ...parts] = addressParts();
  const page = PAGES.get(section) ?? NO_PAGE;
  const verdict = error ? 'no answer' : status?.verdict;
  document.title = `${parts.slice(0, 2).join('/') || page.title} · REO${verdict && verdict !== 'ok' ? `: ${verdict}` : ''}`;
  if (!status) return alarmsView(status, error);
  const content = page.view(...parts);
  const troubles = error ? [] : [...new Set(failures().map(({ message }) => message))];
  return [
    alarmsView(status, error),
    headerView(status, section),
    h('main', { key: `main ${location.hash}`, class: error && 'stale', 'aria-busy': isLoading() },
      h('div', {}, troubles.map((text) => h('p', { class: 'problem warning' }, `Not all of this could be loaded: ${text}`))),
      content),
    messageView(),
  ];
}

function pageView() {
  const attempt = token.get() && statusAttempt();
  if (attempt?.error?.code === 'unauthorized') signOut('That token is not valid.');
  if (attempt?.error?.code === 'forbidden') signOut('That token can only receive replicas.');
  if (token.get()) return signedInView(attempt);
  document.title = 'Sign in · REO';
  return signInView();
}

// Preact may move or remove the element that has the focus. The keyboard must not lose its place by that.
function keepFocus(before) {
  const title = root.querySelector('main h1');
  const lost = before !== document.body && document.activeElement === document.body;
  if (lost && before.isConnected && !arrived) before.focus({ preventScroll: true });
  else if (lost || arrived) title?.focus({ preventScroll: true });
  if (title) arrived = false;
}

onRedraw(() => {
  const focused = document.activeElement;
  render(h('div', {}, pageView()), root, root.firstChild);
  drawDialog();
  keepFocus(focused);
});

window.addEventListener('hashchange', () => {
  arrived = true;
  scrollTo(0, 0);
  redraw();
});

setInterval(fetchWhatIsDue, TICK_MS);
redraw();
