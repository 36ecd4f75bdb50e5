// Who is connected to what.
import { count } from './format.js';
import { OFTEN_MS, watchList } from './store.js';
import { h, note } from './widgets.js';

export const allSessions = () => watchList('sessions', 2 * OFTEN_MS);
export const isNbd = (session) => session.protocol === 'nbd';
export const sessionsOfPool = (pool) => allSessions()?.filter((session) => session.pool === pool);

// An initiator that is logged in to a target has all of its LUNs.
export const sessionsOfVolume = (volume) => sessionsOfPool(volume.pool)?.filter((session) =>
  (isNbd(session) ? session.iqn === volume.nbd_export?.name : session.target === volume.export?.target));

export const who = (session) => (isNbd(session) ? `${session.address} (NBD)` : `${session.initiator} at ${session.address}`);

// For a dialog that destroys something. `consequence` says what that means for those who are connected.
export function connectedView(sessions, consequence) {
  if (!sessions) return note('Looking for who is connected…');
  const hosts = [...new Set(sessions.map(who))];
  if (hosts.length === 0) return note('Nobody is connected.');
  return h('div', { class: 'problem critical' },
    h('div', {}, `Connected now: ${count(hosts.length, 'initiator')}. ${consequence}`,
      h('ul', {}, hosts.map((host) => h('li', {}, host)))));
}
