// Exporting volumes, and who may connect.
import { patch, path, put, remove, volumeRoute } from '../api.js';
import { ask } from '../dialog.js';
import { checkbox, columns, field, lines, more, secret } from '../fields.js';
import { fullName } from '../format.js';
import { connectedView, isNbd, sessionsOfPool, sessionsOfVolume } from '../sessions.js';
import { watchList } from '../store.js';
import { h, note, warning } from '../widgets.js';
import { allHosts } from './hosts.js';

const addressesField = (value) => lines('Allowed addresses, one a line', 'allow', { value, placeholder: '192.0.2.0/24' });
const readOnlyField = (volume, checked) => !volume.snapshot && checkbox('Read-only', 'read-only', { checked });

// Those that the target allows come first, so that they are there before the list is, and also if they are unknown here.
function hostsField(allowed = []) {
  const names = [...new Set([...allowed, ...(allHosts() ?? []).map(({ name }) => name)])];
  return names.length > 0 && h('fieldset', { key: 'hosts' }, h('legend', {}, 'Allowed hosts, in place of initiators and CHAP'),
    h('div', { class: 'choices' },
      names.map((name) => checkbox(name, 'hosts', { value: name, checked: allowed.includes(name) }))));
}

const accessFields = (target) => [
  addressesField(target.allow),
  hostsField(target.allow_hosts),
  lines('Allowed initiators, one a line', 'initiators',
    { value: target.allow_initiators, placeholder: 'iqn.1993-08.org.debian:01:web' }),
  columns(field('CHAP user', 'chap-user', { value: target.chap_user }),
    secret('CHAP secret', 'chap-secret', { placeholder: target.chap_user && !target.secret_missing ? 'as it is' : '' })),
];

// A rule that is left as it was is not sent: an empty list would drop the rules of a target that exists.
function accessArguments(target, values) {
  const changed = (before = [], after) => (before.join() === after.join() ? undefined : after);
  const user = values.text('chap-user') ?? '';
  const chapSecret = values.exact('chap-secret');
  return {
    allow: changed(target.allow, values.all('allow')),
    allow_hosts: changed(target.allow_hosts, values.all('hosts')),
    allow_initiators: changed(target.allow_initiators, values.all('initiators')),
    chap_user: chapSecret || user !== (target.chap_user ?? '') ? user : undefined,
    chap_secret: chapSecret,
  };
}

export const exportIscsi = (volume) => ask({
  title: `Export ${fullName(volume)} over iSCSI`,
  body: () => [
    note('Say who may connect: by address, by host, by initiator name or by CHAP.'),
    accessFields({}),
    readOnlyField(volume),
    more('Target and LUN', columns(
      field('Target', 'target', {
        placeholder: 'a new one',
        suggestions: watchList(path`targets?pool=${volume.pool}`)?.map(({ name }) => name) ?? [],
      }),
      field('LUN', 'lun', { type: 'number', min: 1, placeholder: 'the next' })),
    note('Rules that you give for a target that exists hold for all its LUNs.')),
  ],
  verb: 'Export',
  forcible: true,
  act: (values, force) => put(`${volumeRoute(volume)}/export`, {
    target: values.text('target'), lun: values.number('lun'), read_only: values.has('read-only') || undefined,
    force, ...accessArguments({}, values),
  }),
  done: `${fullName(volume)} is exported.`,
});

// Also changes the rules of an export that exists.
export const exportNbd = (volume) => ask({
  title: `Export ${fullName(volume)} over NBD`,
  body: () => [addressesField(volume.nbd_export?.allow), readOnlyField(volume, volume.nbd_export?.read_only)],
  verb: volume.nbd_export ? 'Save' : 'Export',
  act: (values) => put(`${volumeRoute(volume)}/export`,
    { nbd: true, allow: values.all('allow'), read_only: volume.snapshot || values.has('read-only') }),
  done: `${fullName(volume)} is exported.`,
});

export const unexport = (volume, { nbd }) => ask({
  title: `End the ${nbd ? 'NBD' : 'iSCSI'} export of ${fullName(volume)}`,
  danger: true,
  body: () => [
    warning('Hosts lose the disk, and whatever they have not written to it yet. The volume keeps its data.'),
    connectedView(sessionsOfVolume(volume)?.filter((session) => isNbd(session) === nbd), 'Their requests will fail.'),
  ],
  verb: 'End export',
  forcible: true,
  act: (values, force) => remove(`${volumeRoute(volume)}/export?force=${force}${nbd ? '&nbd=true' : ''}`),
  done: 'The export has ended.',
});

export const setAccess = (target) => ask({
  title: `Access to ${target.pool}/${target.name}`,
  body: () => [
    accessFields(target),
    connectedView(sessionsOfPool(target.pool)?.filter((session) => !isNbd(session) && session.target === target.name),
      'Keep them allowed, or they lose their disks.'),
  ],
  verb: 'Save',
  act: (values) => patch(path`pools/${target.pool}/targets/${target.name}`, accessArguments(target, values)),
  done: 'The access rules are saved.',
});
