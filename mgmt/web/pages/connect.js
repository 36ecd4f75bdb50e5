// A volume's exports, and the commands that connect a host to them.
import { exportIscsi, exportNbd, setAccess, unexport } from '../actions/exports.js';
import { allHosts } from '../actions/hosts.js';
import { path } from '../api.js';
import { phrase, shell } from '../format.js';
import { sessionsOfVolume, who } from '../sessions.js';
import { SELDOM_MS, status, watch } from '../store.js';
import { action, buttons, card, code, copyable, facts, h, note } from '../widgets.js';

export const exportedOver = (volume) => phrase(volume.export && 'iSCSI', volume.nbd_export && 'NBD');

export const accessOf = (target) => (target.secret_missing ? 'closed: its CHAP secret is missing'
  : phrase(...target.allow, ...(target.allow_hosts ?? []).map((name) => `host ${name}`), ...target.allow_initiators,
    target.chap_user && `CHAP as ${target.chap_user}`) || 'nobody');

// A server that listens on all its addresses cannot know which one a host reaches. The browser has reached one.
function reachable(url, listening = []) {
  const [, scheme, host, port, rest] = /^(\w+):\/\/(.+?):(\d+)\/(.*)$/.exec(url) ?? [];
  if (!scheme) return { url }; // a Unix socket
  const everywhere = listening.some((address) => [`0.0.0.0:${port}`, `[::]:${port}`].includes(address));
  const reached = everywhere ? location.hostname : host;
  return { host: reached, port, url: `${scheme}://${reached}:${port}/${rest}` };
}

// `users` is the target itself, or a host that it allows.
function loginView(where, { host, port }, target, { chap_user: user, mutual_user: mutual }) {
  const node = shell('iscsiadm', '-m', 'node', '-T', target.iqn, '-p', `${host}:${port}`);
  const set = (key, value) => `${node} -o update -n node.session.auth.${key} -v ${value}`;
  const commands = [
    `${node} -o new`,
    user && [set('authmethod', 'CHAP'), set('username', shell(user)), set('password', '"$CHAP_SECRET"')],
    mutual && [set('username_in', shell(mutual)), set('password_in', '"$MUTUAL_SECRET"')],
    `${node} --login`,
  ];
  return [
    note(`On ${where}, with open-iscsi`, user && ' and the secret in CHAP_SECRET',
      mutual && ", and the server's in MUTUAL_SECRET", ':'),
    copyable(commands.flat().filter(Boolean).join('\n')),
  ];
}

function loginsView(address, target) {
  if (!target.allow_hosts?.length) return loginView('a Linux host', address, target, target);
  return allHosts()?.filter(({ name }) => target.allow_hosts.includes(name)).map((host, index) =>
    h('details', { key: host.name, open: index === 0 }, h('summary', {}, `Connect ${host.name}`),
      loginView(host.name, address, target, host)));
}

function iscsiView(volume) {
  const target = watch(path`pools/${volume.pool}/targets/${volume.export.target}`);
  const address = reachable(volume.export.url, status().server.portals);
  return h('div', { class: 'export', key: 'iscsi' },
    h('div', { class: 'heading' }, h('h3', {}, phrase('iSCSI', volume.export.read_only && 'read-only')), buttons(
      target && action('Set access', () => setAccess(target)),
      action('End iSCSI export', () => unexport(volume, { nbd: false }), 'danger'))),
    facts(['URL, as for QEMU', code(address.url)], ['Allowed', target && accessOf(target)]),
    target && address.host && loginsView(address, target),
    watch('cluster', SELDOM_MS)?.clustered &&
      note("This is the path through one gateway. To outlast its failure, log in at each gateway's address, and use multipath."));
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
