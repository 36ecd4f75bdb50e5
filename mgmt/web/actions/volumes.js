// Making, changing and deleting volumes.
import { patch, path, post, remove, volumeRoute } from '../api.js';
import { ask } from '../dialog.js';
import { changedSettings, checkbox, choice, columns, lines, more, required, settingFields, typedName } from '../fields.js';
import { count, fullName, size } from '../format.js';
import { connectedView, sessionsOfVolume } from '../sessions.js';
import { openPools, poolNamed } from '../store.js';
import { go, note, volumeAddress, warning } from '../widgets.js';

const classNames = (pool) => [...(pool?.classes?.map(({ name }) => name) ?? ['default']), 'auto'];

export const volumeSettings = (pool) => ({
  'snapshot-keep': ['Periodic snapshots', '1h:24,1d:14 keeps 24 hourly and 14 daily ones'],
  'sync': ['Durability', 'always: when a write is acknowledged. standard: after a flush', ['always', 'standard']],
  'class': ['Class', 'auto puts what is read most into the hot class', classNames(pool)],
  'reserve': ['Reservation', 'on keeps the room to write all of it', ['off', 'on']],
  'iops-max': ['Most requests a second', '0 is no limit'],
  'bandwidth-max': ['Most bytes a second', 'Such as 200M; 0 is no limit'],
});

export const isLabel = (key) => key.startsWith('label.');

export function showVolume(volume) {
  go(volumeAddress(volume));
  return volume;
}

export const createVolume = (preferred) => ask({
  title: 'Create a volume',
  body: (values) => [
    choice('Pool', 'pool', openPools().map(({ name }) => name), { value: preferred }),
    columns(required('Name', 'name'), required('Size', 'size', { placeholder: '100G' })),
    note('It takes room only as it is written, so it may be larger than the pool.'),
    checkbox('Reserve the room to write all of it', 'reserve'),
    more('Class and block size', columns(
      choice('Class', 'class', classNames(poolNamed(values.text('pool') ?? preferred) ?? openPools()[0])),
      choice('Block size', 'block', ['512', '4096']))),
  ],
  verb: 'Create volume',
  async act(values) {
    const volume = await post(path`pools/${values.text('pool')}/volumes`, {
      name: values.text('name'),
      size: values.text('size'),
      block_size: values.number('block'),
      class: values.text('class') === 'default' ? undefined : values.text('class'),
      reserve: values.has('reserve') || undefined,
    });
    return volume.created ? showVolume(volume) : volume;
  },
  done: (volume) => `${fullName(volume)} is created. Export it, so that a host can use it.`,
});

export const resize = (volume) => ask({
  title: `Resize ${fullName(volume)}`,
  body: (values) => [
    required('New size', 'size', { hint: `It has ${size(volume.size_bytes)}. Type 200G for that size, or +50G to add to it.` }),
    checkbox('Allow it to shrink', 'shrink'),
    values.has('shrink') ? [
      warning('All data beyond the new size is lost. Shrink the file system on it first.'),
      connectedView(sessionsOfVolume(volume), 'They may be using the end of it.'),
    ] : note('Initiators are told. Then grow the file system on it.'),
  ],
  verb: 'Resize',
  act: (values) => post(`${volumeRoute(volume)}/resize`, { size: values.text('size'), allow_shrink: values.has('shrink') }),
  done: (resized) => `${fullName(volume)} has ${size(resized.size_bytes)}.`,
});

export const renameVolume = (volume) => ask({
  title: `Rename ${fullName(volume)}`,
  body: () => [required('New name', 'name', { value: volume.name }), note('Its exports keep their URLs.')],
  verb: 'Rename',
  act: (values) => post(`${volumeRoute(volume)}/rename`, { name: values.text('name') }).then(showVolume),
  done: (renamed) => `${volume.name} is now ${renamed.name}.`,
});

// An empty value deletes a label.
function changedLabels(before, typed) {
  const after = new Map(typed.map((line) => {
    const [, key, value] = /^([^=]+)=(.+)$/.exec(line) ?? [];
    if (!key) throw new Error(`"${line}" should be KEY=VALUE`);
    return [key.trim(), value.trim()];
  }));
  const keys = [...new Set([...before.keys(), ...after.keys()])].filter((key) => before.get(key) !== after.get(key));
  return Object.fromEntries(keys.map((key) => [`label.${key}`, after.get(key) ?? '']));
}

export function changeVolume(volume) {
  const settings = Object.fromEntries(Object.entries(volume.settings).filter(([key]) => !isLabel(key)));
  const labels = new Map(Object.entries(volume.labels ?? {}));
  ask({
    title: `Settings of ${fullName(volume)}`,
    body: (values) => [
      settingFields(settings, volumeSettings(poolNamed(volume.pool))),
      lines('Labels, one a line', 'labels', { value: [...labels].map((label) => label.join('=')), placeholder: 'team=billing' }),
      settings['snapshot-keep'] && values.has('snapshot-keep') && values.text('snapshot-keep') !== settings['snapshot-keep'] &&
        warning('Periodic snapshots that the new rule does not keep can be deleted.'),
    ],
    verb: 'Save',
    async act(values) {
      const changed = { ...changedSettings(settings, values), ...changedLabels(labels, values.all('labels')) };
      return Object.keys(changed).length > 0 ? patch(volumeRoute(volume), { settings: changed }) : null;
    },
    done: (reply) => (reply ? 'The settings are saved.' : 'Nothing was changed.'),
  });
}

export const promote = (volume) => ask({
  title: `Promote ${fullName(volume)}`,
  danger: true,
  body: () => warning('The replica becomes writable, and takes nothing more from the site that sends it.'),
  verb: 'Promote',
  act: () => post(`${volumeRoute(volume)}/promote`),
  done: `${fullName(volume)} is writable.`,
});

// Snapshots go with it only if the dialog has said so.
export const deleteVolume = (volume) => ask({
  title: `Delete ${fullName(volume)}`,
  danger: true,
  body: () => [
    warning(`This loses its ${size(volume.used_bytes)} of data`,
      volume.snapshots > 0 && ` and ${count(volume.snapshots, 'snapshot')}`,
      (volume.export || volume.nbd_export) && ', and ends its export', '. It cannot be undone.'),
    connectedView(sessionsOfVolume(volume), 'Log them out, or end the export, first.'),
    typedName(volume.name),
  ],
  verb: 'Delete volume',
  act: () => remove(`${volumeRoute(volume)}?recursive=${volume.snapshots > 0}`).then(() => go('#/volumes')),
  done: `${fullName(volume)} is deleted.`,
});
