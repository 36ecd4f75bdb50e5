// Taking, using and deleting snapshots.
import { get, path, post, put, remove, snapshotRoute } from '../api.js';
import { ask } from '../dialog.js';
import { choice, field, lines, more, required } from '../fields.js';
import { count, fullName, ownName, size, time, timeAsName, volumeOf } from '../format.js';
import { connectedView, sessionsOfVolume } from '../sessions.js';
import { watch } from '../store.js';
import { go, note, volumeAddress, warning } from '../widgets.js';
import { showVolume } from './volumes.js';

const SUGGESTED_MAX = 200;
const parentOf = (snapshot) => ({ pool: snapshot.pool, name: volumeOf(snapshot) });

export function takeSnapshot(volume) {
  const suggested = timeAsName();
  ask({
    title: `Snapshot ${fullName(volume)}`,
    body: () => [
      required('Name', 'name', { value: suggested }),
      more('Together with other volumes',
        lines(`Volumes of ${volume.pool}, one a line`, 'others', { hint: 'All as of one instant' })),
    ],
    verb: 'Take snapshot',
    act: (values) => post(path`pools/${volume.pool}/snapshots`,
      { snapshots: [volume.name, ...values.all('others')].map((name) => `${name}@${values.text('name')}`) }),
    done: ({ snapshots }) => `Taken: ${snapshots.map(({ name }) => name).join(', ')}.`,
  });
}

export const clone = (snapshot) => ask({
  title: `Clone ${fullName(snapshot)}`,
  body: () => [required('Name of the new volume', 'name'), note('It is writable, and takes no room until it is written.')],
  verb: 'Clone',
  async act(values) {
    const volume = await post(`${snapshotRoute(snapshot)}/clone`, { name: values.text('name') });
    return volume.created ? showVolume(volume) : volume;
  },
  done: (volume) => `${fullName(volume)} is created.`,
});

export const rollBack = (snapshot) => ask({
  title: `Roll back to ${fullName(snapshot)}`,
  danger: true,
  body() {
    const volume = watch(path`pools/${snapshot.pool}/volumes/${volumeOf(snapshot)}`);
    return [
      warning(`${volumeOf(snapshot)} loses all that was written to it since ${time(snapshot.created_at)}.`),
      note('Its present state is kept as a new snapshot first, so this can be undone. Newer snapshots stay.'),
      connectedView(volume && sessionsOfVolume(volume), 'Log them out, or end the export, first.'),
    ];
  },
  verb: 'Roll back',
  act: () => post(`${snapshotRoute(snapshot)}/rollback`),
  done: ({ saved }) => `Rolled back. The state before is kept as ${saved}.`,
});

export const renameSnapshot = (snapshot) => ask({
  title: `Rename ${fullName(snapshot)}`,
  body: () => required('New name', 'name', { value: ownName(snapshot) }),
  verb: 'Rename',
  act: (values) => post(`${snapshotRoute(snapshot)}/rename`, { name: values.text('name') }).then(showVolume),
  done: (renamed) => `${snapshot.name} is now ${renamed.name}.`,
});

const holdRoute = (snapshot, values) => snapshotRoute(snapshot) + path`/holds/${values.text('tag')}`;

export const hold = (snapshot) => ask({
  title: `Hold ${fullName(snapshot)}`,
  body: () => [required('Tag', 'tag', { placeholder: 'audit' }), note('Nothing deletes it until the hold is released.')],
  verb: 'Hold',
  act: (values) => put(holdRoute(snapshot, values)),
  done: `${snapshot.name} is held.`,
});

export const releaseHold = (snapshot) => ask({
  title: `Release a hold on ${fullName(snapshot)}`,
  body: () => [choice('Tag', 'tag', snapshot.holds), note('Without any hold it can be deleted again.')],
  verb: 'Release hold',
  act: (values) => remove(holdRoute(snapshot, values)),
  done: 'The hold is released.',
});

const lossView = (what, freedBytes) =>
  warning(`This loses ${what}`, freedBytes !== undefined && `, and frees ${size(freedBytes)}`, '. It cannot be undone.');

export const deleteSnapshot = (snapshot) => ask({
  title: `Delete ${fullName(snapshot)}`,
  danger: true,
  body: () => [
    lossView(`the state of ${volumeOf(snapshot)} at ${time(snapshot.created_at)}`, snapshot.unique_bytes),
    snapshot.holds?.length > 0 && note(`It is held (${snapshot.holds.join(', ')}). Release that first.`),
    connectedView(sessionsOfVolume(snapshot), 'Log them out, or end its export, first.'),
  ],
  verb: 'Delete snapshot',
  act: () => remove(snapshotRoute(snapshot)).then(() => go(volumeAddress(parentOf(snapshot)))),
  done: `${snapshot.name} is deleted.`,
});

// `snapshots` are all of the volume's, oldest first.
export function deleteRange(volume, snapshots) {
  const names = snapshots.map(ownName);
  const suggestions = names.slice(0, SUGGESTED_MAX);
  const firstRoute = (values) => snapshotRoute({ pool: volume.pool, name: `${volume.name}@${values.text('first')}` });
  const last = (values) => `${volume.name}@${values.text('last')}`;
  ask({
    title: `Delete snapshots of ${fullName(volume)}`,
    danger: true,
    body: () => [
      field('From', 'first', { required: true, suggestions, value: names[0] }),
      field('Through', 'last', { required: true, suggestions }),
      note('Both go, and all between them. If one is held or exported, none is deleted, so nobody can be connected to them.'),
    ],
    async review(values) {
      const ends = ['first', 'last'].map((end) => names.indexOf(values.text(end)));
      if (ends.includes(-1)) throw new Error(`${volume.name} has no such snapshot`);
      // Measuring may take too long, which is no reason to refuse.
      const space = await get(firstRoute(values) + path`/space?to=${last(values)}`).catch(() => ({}));
      return { view: lossView(count(Math.abs(ends[1] - ends[0]) + 1, 'snapshot'), space.freed_bytes) };
    },
    verb: 'Delete snapshots',
    act: (values) => remove(firstRoute(values) + path`/range?through=${last(values)}`),
    done: (reply) => `Deleted ${count(reply.snapshots.length, 'snapshot')}.`,
  });
}
