// What the page knows of the server.
//
// A view asks for a route with watch() each time that it is drawn, and gets the latest reply, or undefined before the
// first. What the last drawing asked for is fetched again when it is due, and everything else is forgotten.
// No route waits for another, so a pool that does not answer cannot hold up the status.
import { get, getAll } from './api.js';

export const OFTEN_MS = 1000;
export const USUAL_MS = 5000;
export const SELDOM_MS = 60000;
// A reply that costs the server much is asked for less often: it is in progress for at most a tenth of the time.
const REST_PER_WORK = 10;

let watched = new Map();
let watchedBefore = new Map();
let onChange;
let drawingIsDue = false;
let changes = 0; // made on this page

export function onRedraw(draw) {
  onChange = draw;
}

export function redraw() {
  if (drawingIsDue) return;
  drawingIsDue = true;
  queueMicrotask(() => {
    drawingIsDue = false;
    watchedBefore = watched;
    watched = new Map();
    onChange();
    fetchWhatIsDue();
  });
}

async function refresh(entry) {
  const began = performance.now();
  entry.fetching = true;
  entry.due = Infinity;
  const changesSeen = changes;
  try {
    entry.value = await entry.fetch();
    entry.error = null;
  } catch (error) {
    entry.error = error;
    if (error.code === 'not_found') entry.value = undefined;
  }
  const now = performance.now();
  const rest = entry.error || entry.period === OFTEN_MS ? 0 : REST_PER_WORK * (now - began);
  entry.fetching = false;
  entry.changesSeen = changesSeen;
  entry.due = Math.min(entry.due, now + Math.max(entry.period, rest)); // refreshAll() may have come in between
  redraw();
}

export function fetchWhatIsDue() {
  for (const entry of watched.values()) {
    if (!entry.fetching && entry.due <= performance.now()) refresh(entry);
  }
}

// After a change.
export function refreshAll() {
  changes++;
  for (const entry of watched.values()) entry.due = 0;
  redraw();
}

export function forgetAll() {
  watched.clear();
  redraw();
}

// Has the latest `value`, and the `error` of the last attempt if it failed.
function entryOf(route, period, fetch) {
  const entry = watched.get(route) ?? watchedBefore.get(route) ?? { route, period, fetch: () => fetch(route), due: 0 };
  watched.set(route, entry);
  return entry;
}

export const watch = (route, period = USUAL_MS) => entryOf(route, period, get).value;
export const watchList = (route, period = USUAL_MS) => entryOf(route, period, getAll).value;

// For a view that shows the failure itself.
export const watchAttempt = (route, period) => Object.assign(entryOf(route, period, get), { ownsErrors: true });

// The errors of what has been asked for so far in this drawing.
export const failures = () => [...watched.values()].filter((entry) => entry.error && !entry.ownsErrors).map(({ error }) => error);

// Whether something in this drawing is yet to arrive, or is from before the user's last change.
export const isLoading = () => [...watched.values()].some((entry) => entry.changesSeen !== changes);

export const statusAttempt = () => watchAttempt('status', OFTEN_MS);
export const status = () => statusAttempt().value;
export const isAdmin = () => status().server.role === 'admin';
export const isOpen = (pool) => !['unavailable', 'locked'].includes(pool.state);
export const openPools = () => status().pools.filter(isOpen);
export const poolNamed = (name) => status().pools.find((pool) => pool.name === name);
