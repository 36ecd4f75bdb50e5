// All targets, hosts and NBD exports, and who is connected to them.
import { exportNbd, setAccess } from '../actions/exports.js';
import { allHosts, deleteHost, saveHost } from '../actions/hosts.js';
import { fullName, phrase } from '../format.js';
import { column, list } from '../list.js';
import { allSessions, isNbd } from '../sessions.js';
import { status, watchList } from '../store.js';
import { action, card, h, heading, link, volumeLink } from '../widgets.js';
import { accessOf } from './connect.js';
import { loadAddress } from './load.js';

const targetsCard = () => card('iSCSI targets', [], list({
  name: 'targets',
  items: watchList('targets'),
  empty: "There is none. Export a volume from the volume's page.",
  key: fullName,
  columns: [
    column('Target', (target) => `${fullName(target)} ${target.iqn}`, (target) => [fullName(target), h('small', {}, target.iqn)]),
    column('LUNs', (target) => target.luns.map(({ volume }) => volume).join(' '), (target) =>
      target.luns.map(({ lun, volume }) => h('div', {}, `${lun}: `, volumeLink({ pool: target.pool, name: volume })))),
    column('Allowed', accessOf),
  ],
  actions: (target) => action('Set access', () => setAccess(target)),
}));

const hostsCard = () => card('Hosts', action('Create host', saveHost), list({
  name: 'hosts',
  items: allHosts(),
  empty: 'There is none. A host has its own CHAP secret, for all the targets that allow it.',
  columns: [
    column('Host', (host) => host.name),
    column('Initiators', (host) => host.initiators.join(', ')),
    column('CHAP', (host) => phrase(host.chap_user, host.mutual_user && `mutual as ${host.mutual_user}`) || 'none'),
    column('Targets', (host) => host.targets.join(', ')),
  ],
  actions: (host) => [action('Change', () => saveHost(host)), action('Delete', () => deleteHost(host))],
}));

const nbdCard = () => card('Volumes exported over NBD', [], list({
  name: 'NBD exports',
  items: watchList('volumes')?.filter((volume) => volume.nbd_export),
  empty: 'There is none.',
  key: fullName,
  columns: [
    column('Volume', fullName, (volume) => volumeLink(volume, fullName(volume))),
    column('URL', (volume) => volume.nbd_export.url),
    column('Allowed', (volume) => volume.nbd_export.allow.join(', ')),
  ],
  actions: (volume) => action('Set access', () => exportNbd(volume)),
}));

const sessionsCard = () => card('Connected', [], list({
  name: 'sessions',
  items: allSessions(),
  empty: 'Nobody is connected.',
  key: (session) => `${session.pool} ${session.protocol} ${session.id} ${session.address}`,
  columns: [
    column('Initiator', (session) => session.initiator,
      ({ pool, initiator }) => link(initiator, loadAddress({ pool, kind: 'initiator', name: initiator }))),
    column('Address', (session) => session.address),
    column('To', (session) => (isNbd(session) ? session.iqn : `${session.pool}/${session.target}`)),
    column('Protocol', (session) => (isNbd(session) ? 'NBD' : 'iSCSI')),
  ],
}));

export const exportsPage = () =>
  [heading('Exports'), targetsCard(), hostsCard(), status().server.nbd_addresses?.length > 0 && nbdCard(), sessionsCard()];
