// Signs in, polls the API and keeps the cards current.
import { activityView, recordActivity } from './activity.js';
import { get, getAll, path, token } from './api.js';
import { h, show } from './dom.js';
import { layoutView } from './layout.js';
import { eventsView, healthView, jobsView, membersView, noPoolView, problemView, volumesView } from './views.js';

const REFRESH_MS = 1000;
const DETAILS_MS = 10000;
const EVENTS_SHOWN = 8;
const NO_DETAILS = { code: null, volumes: [], events: [] };

const signIn = document.getElementById('sign-in');
const offline = document.getElementById('offline');
let details = NO_DETAILS;
let fetchingDetails = false;
let dialogsClosed = 0;
let shown; // what was drawn last
let turn = 0; // a refresh that a later one has overtaken draws nothing
let timer;

async function withHistory(pool, volume) {
  const route = path`pools/${pool.name}/volumes/${volume.name}/snapshots?limit=1000`;
  return { ...volume, history: volume.snapshots ? await getAll(route) : [] };
}

async function fetchDetails(pool) {
  let events = [];
  try {
    events = (await get(path`events?pool=${pool.name}&limit=${EVENTS_SHOWN}`)).items;
    const code = await get(path`pools/${pool.name}/layout`);
    const volumes = [];
    for (const volume of await getAll(path`volumes?pool=${pool.name}`)) volumes.push(await withHistory(pool, volume));
    return { code, volumes, events };
  } catch {
    // An unavailable pool has only its events, and a volume may have been deleted between two requests.
    return { ...NO_DETAILS, events };
  }
}

// These cost the server more than the status does, so they are fetched less often, or when the pool changes.
// They wait while a pool has no owner, and the status must not wait with them.
async function refreshDetails(pool) {
  const key = JSON.stringify([pool.id, pool.state, pool.layout, pool.volumes, pool.jobs.map((job) => job.state), dialogsClosed]);
  if (fetchingDetails || (details.key === key && details.code && Date.now() < details.expires)) return;
  fetchingDetails = true;
  details = { ...(await fetchDetails(pool)), name: pool.name, key, expires: Date.now() + DETAILS_MS };
  fetchingDetails = false;
  if (shown.chosen) drawPool(shown.chosen, shown.server.role === 'admin');
}

function drawPool(pool, admin) {
  const { code, volumes, events } = details.name === pool.name ? details : NO_DETAILS;
  show('health', healthView(pool, admin));
  show('jobs', jobsView(pool, admin));
  show('activity', activityView(pool));
  show('layout', layoutView(pool, code));
  show('members', membersView(pool, admin));
  show('volumes', volumesView(pool, volumes, admin));
  show('events', eventsView(events));
}

function draw(server, status, chosen) {
  const admin = server.role === 'admin';
  document.title = status.verdict === 'ok' ? 'REO' : `REO: ${status.verdict}`;
  status.pools.forEach(recordActivity);
  show('gateway', [server.name, !admin && 'read-only'].filter(Boolean).join(', '));
  show('pools', status.pools.map((pool) =>
    h('a', { href: `#${pool.name}`, class: `key ${pool.verdict}`, 'aria-current': pool === chosen && 'page' }, pool.name)));
  const notShownWithPool = (problem) => !chosen?.problems.some((other) => other.text === problem.text);
  // A gateway that is cut off from etcd may know of no pool.
  show('notices', status.problems.filter(notShownWithPool).map(problemView),
    !chosen && status.verdict !== 'critical' && noPoolView());
  document.getElementById('pool').hidden = !chosen;
  if (chosen) drawPool(chosen, admin);
}

function setSignedIn(signedIn, complaint = '') {
  if (!signedIn) {
    token.forget();
    show('pools');
    show('gateway');
  }
  signIn.hidden = signedIn;
  signIn.querySelector('.error').textContent = complaint;
  document.querySelector('main').hidden = document.getElementById('sign-out').hidden = !signedIn;
  offline.hidden = true;
}

async function fetchAll() {
  const [server, status] = await Promise.all([get('server'), get('status')]);
  const chosen = status.pools.find((pool) => `#${pool.name}` === location.hash) ?? status.pools[0];
  return { server, status, chosen };
}

async function refresh() {
  const mine = ++turn;
  clearTimeout(timer);
  if (!token.get()) return setSignedIn(false);
  const { error, ...state } = await fetchAll().catch((failure) => ({ error: failure }));
  if (mine !== turn) return;
  if (error?.code === 'unauthorized') return setSignedIn(false, 'That token is not valid.');
  timer = setTimeout(refresh, REFRESH_MS);
  if (error) {
    document.title = 'REO: no answer';
    offline.textContent = `No answer from the gateway (${error.message}). Anything shown below is out of date.`;
    offline.hidden = false;
    return;
  }
  shown = state;
  setSignedIn(true);
  draw(state.server, state.status, state.chosen);
  if (state.chosen) refreshDetails(state.chosen);
}

signIn.onsubmit = (event) => {
  event.preventDefault();
  // A header cannot hold every character, and no token has the others.
  token.set(signIn.elements.token.value.trim().replace(/[^ -~]/g, '?'));
  signIn.reset();
  refresh();
};

document.getElementById('sign-out').onclick = () => {
  token.forget();
  refresh();
};

document.querySelector('dialog').onclose = () => {
  dialogsClosed++;
  refresh();
};

window.onhashchange = refresh;
refresh();
