// A volume's exports, and the commands that connect a host to them.
import { exportIscsi, exportNbd, setAccess, unexport } from '../actions/exports.js';
import { path } from '../api.js';
import { phrase, shell } from '../format.js';
import { sessionsOfVolume, who } from '../sessions.js';
import { status, watch } from '../store.js';
import { action, buttons, card, code, copyable, facts, h, note } from '../widgets.js';

export const exportedOver = (volume) => phrase(volume.export && 'iSCSI', volume.nbd_export && 'NBD');

export const accessOf = (target) => (target.secret_missing ? 'closed: its CHAP secret is missing'
  : phrase(...target.allow, ...target.allow_initiators, target.chap_user && `CHAP as ${target.chap_user}`) || 'nobody');

// A server that listens on all its addresses cannot know which one a host reaches. The browser has reached one.
function reachable(url, listening = []) {
  const [, scheme, host, port, rest] = /^(\w+):\/\/(.+?):(\d+)\/(.*)$/.exec(url) ?? [];
  if (!scheme) return { url }; // a Unix socket
  const everywhere = listening.some((address) => [`0.0.0.0:${port}`, `[::]:${port}`].includes(address));
  const reached = everywhere ? location.hostname : host;
  return { host: reached, port, url: `${scheme}://${reached}:${port}/${rest}` };
}

function loginCommands({ host, port }, target) {
  const portal = `${host}:${port}`;
  const node = shell('iscsiadm', '-m', 'node', '-T', target.iqn, '-p', portal);
  const set = (key, value) => `${node} -o update -n node.session.auth.${key} -v ${value}`;
  const chap = [set('authmethod', 'CHAP'), set('username', shell(target.chap_user)), set('password', '"$CHAP_SECRET"')];
  return [`${node} -o new`, ...(target.chap_user ? chap : []), `${node} --login`].join('\n');
}

function iscsiView(volume) {
  const target = watch(path`pools/${volume.pool}/targets/${volume.export.target}`);
  const address = reachable(volume.export.url, status().server.portals);
  return h('div', { class: 'export', key: 'iscsi' },
    h('div', { class: 'heading' }, h('h3', {}, phrase('iSCSI', volume.export.read_only && 'read-only')), buttons(
      target && action('Set access', () => setAccess(target)),
      action('End iSCSI export', () => unexport(volume, { nbd: false }), 'danger'))),
    facts(['URL, as for QEMU', code(address.url)], ['Allowed', target && accessOf(target)]),
    target && address.host && [
      note('On a Linux host with open-iscsi', target.chap_user && ', and the secret in the variable CHAP_SECRET', ':'),
      copyable(loginCommands(address, target)),
    ]);
}

function nbdView(volume) {
  const { name, allow, url, read_only: readOnly } = volume.nbd_export;
  const { host, port, url: reached } = reachable(url, status().server.nbd_addresses);
  return h('div', { class: 'export', key: 'nbd' },
    h('div', { class: 'heading' }, h('h3', {}, phrase('NBD', readOnly && 'read-only')), buttons(
      action('Set NBD access', () => exportNbd(volume)),
      action('End NBD export', () => unexport(volume, { nbd: true }), 'danger'))),
    facts(['URL, as for QEMU', reached ? code(reached) : 'This gateway does not listen for NBD.'], ['Allowed', allow.join(', ')]),
    host && [
      note('On a Linux host:'),
      copyable(shell('nbd-client', host.replace(/[[\]]/g, ''), port, '/dev/nbd0',
        '-N', name, '-b', volume.block_bytes, '-t', 150)),
    ]);
}

export function connectCard(volume) {
  const offersNbd = status().server.nbd_addresses?.length > 0;
  const connected = [...new Set(sessionsOfVolume(volume)?.map(who))];
  return card('Exports',
    [
      offersNbd && !volume.nbd_export && action('Export over NBD', () => exportNbd(volume)),
      !volume.export && action('Export over iSCSI', () => exportIscsi(volume)),
    ],
    exportedOver(volume) ? facts(['Connected', connected.join(', ') || 'nobody'])
      : note('It is not exported, so no host can use it.'),
    volume.export && iscsiView(volume),
    volume.nbd_export && nbdView(volume));
}
