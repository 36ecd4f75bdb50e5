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
let turn = 0; // a refresh that a later one has overtaken draws nothing
let timer;

async function withHistory(pool, volume) {
  const route = path`pools/${pool.name}/volumes/${volume.name}/snapshots?limit=1000`;
  return { ...volume, history: volume.snapshots ? await getAll(route) : [] };
}

// These cost the server more than the status does, so they are fetched less often, or when the pool changes.
async function fetchDetails(pool) {
  const key = JSON.stringify([pool.id, pool.state, pool.layout, pool.volumes, pool.jobs.map((job) => job.state)]);
  if (details.key === key && Date.now() < details.expires) return details;
  let events = [];
  try {
    events = (await get(path`events?pool=${pool.name}&limit=${EVENTS_SHOWN}`)).items;
    const code = await get(path`pools/${pool.name}/layout`);
    const volumes = [];
    for (const volume of await getAll(path`volumes?pool=${pool.name}`)) volumes.push(await withHistory(pool, volume));
    return { key, expires: Date.now() + DETAILS_MS, code, volumes, events };
  } catch (error) {
    // An unavailable pool has only its events, and a volume may have been deleted between two requests.
    if (['unavailable', 'not_found'].includes(error.code) || pool.state === 'unavailable') return { ...NO_DETAILS, events };
    throw error;
  }
}

function drawPool(pool, admin) {
  show('health', healthView(pool, admin));
  show('jobs', jobsView(pool, admin));
  show('activity', activityView(pool));
  show('layout', layoutView(pool, details.code));
  show('members', membersView(pool, admin));
  show('volumes', volumesView(pool, details.volumes, admin));
  show('events', eventsView(details.events));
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
  return { server, status, chosen, details: chosen ? await fetchDetails(chosen) : NO_DETAILS };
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
  details = state.details;
  setSignedIn(true);
  draw(state.server, state.status, state.chosen);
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
  details.expires = 0;
  refresh();
};

window.onhashchange = refresh;
refresh();
