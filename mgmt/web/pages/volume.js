// One volume with its snapshots, or one snapshot.
import { acceptSender, replicate } from '../actions/replication.js';
import * as snapshots from '../actions/snapshots.js';
import * as volumes from '../actions/volumes.js';
import { poolRoute, volumeRoute } from '../api.js';
import { historyCard } from '../chart.js';
import { fullName, ownName, phrase, size, time, volumeOf } from '../format.js';
import { column, figures, list } from '../list.js';
import { SELDOM_MS, USUAL_MS, poolNamed, watchAttempt, watchList } from '../store.js';
import { action, badge, buttons, card, facts, h, heading, link, note, poolAddress, poolLink, volumeLink } from '../widgets.js';
import { connectCard, exportedOver } from './connect.js';
import { replicationSummary } from './replication.js';
import { settingFacts } from './settings.js';

const sizeIfKnown = (bytes) => bytes !== undefined && size(bytes);

// What deleting would free takes reading the maps, so it is asked for apart, and seldom.
const spaceOf = (volume) => watchAttempt(`${volumeRoute(volume)}?space=true`, SELDOM_MS).value ?? {};

const factsCard = (volume, space, ...actions) => card('Details', [],
  facts(
    ['Pool', poolLink(volume.pool)],
    volume.snapshot && ['Volume', volumeLink({ pool: volume.pool, name: volumeOf(volume) })],
    ['Size', size(volume.size_bytes)],
    ['Block size', size(volume.block_bytes)],
    ['Data', `${size(volume.used_bytes)}, shared or not`],
    ['Held by it alone', sizeIfKnown(space.unique_bytes)],
    ['Held by its snapshots alone', sizeIfKnown(space.snapshots_bytes)],
    ['Room reserved', volume.reserved_bytes > 0 && size(volume.reserved_bytes)],
    [volume.snapshot ? 'Taken' : 'Created', time(volume.created_at)],
    ['Cloned from', volume.origin],
    ['Holds', volume.holds?.join(', ')],
    ['Labels', Object.entries(volume.labels ?? {}).map((label) => label.join('=')).join(', ')]),
  buttons(actions));

function settingsCard(volume) {
  const settings = Object.fromEntries(Object.entries(volume.settings).filter(([key]) => !volumes.isLabel(key)));
  const replication = poolNamed(volume.pool)?.replications?.find(({ name }) => name === volume.name);
  return card('Settings', action('Change', () => volumes.changeVolume(volume)),
    settingFacts(settings, volumes.volumeSettings()),
    facts(['Replication', replication ? replicationSummary(replication) : 'none']),
    buttons(!replication && action('Replicate', () => replicate(volume)), action('Accept a sender', () => acceptSender(volume))));
}

const marksOf = (snapshot) =>
  phrase(snapshot.periodic && 'periodic', snapshot.holds?.length > 0 && `held: ${snapshot.holds.join(', ')}`,
    exportedOver(snapshot));

// The snapshots with `unique_bytes` added. It is kept, because the list sorts again whenever it is given another array.
let merged = {};

function withSpace(plain, measured) {
  if (merged.plain !== plain || merged.measured !== measured) {
    const unique = new Map(measured?.map((snapshot) => [snapshot.id, snapshot.unique_bytes]));
    merged = { plain, measured, items: plain?.map((snapshot) => ({ ...snapshot, unique_bytes: unique.get(snapshot.id) })) };
  }
  return merged.items;
}

function snapshotsCard(volume) {
  const route = `${volumeRoute(volume)}/snapshots`;
  const plain = watchList(route);
  const items = withSpace(plain, plain && watchList(`${route}?space=true`, SELDOM_MS));
  return card('Snapshots', items?.length > 1 && action('Delete several', () => snapshots.deleteRange(volume, items)),
    list({
      name: 'snapshots',
      items,
      empty: 'It has none.',
      key: (snapshot) => snapshot.id,
      order: { by: 'Taken', descending: true },
      columns: [
        column('Name', (snapshot) => `${ownName(snapshot)} ${marksOf(snapshot)}`,
          (snapshot) => [volumeLink(snapshot, ownName(snapshot)), h('small', {}, marksOf(snapshot))]),
        column('Taken', (snapshot) => snapshot.created_at, (snapshot) => time(snapshot.created_at)),
        figures('Data', (snapshot) => snapshot.used_bytes, size),
        figures('Deleting frees', (snapshot) => snapshot.unique_bytes, size),
      ],
      actions: (snapshot) => [
        action('Clone', () => snapshots.clone(snapshot)),
        action('Roll back', () => snapshots.rollBack(snapshot)),
        action('Delete', () => snapshots.deleteSnapshot(snapshot)),
      ],
    }),
    items?.length > 0 && note('Taken is your local time; a name that the server chose has UTC. ',
      'Data is what the volume held then, and most of it is shared. ',
      'Deleting a snapshot frees only what it alone holds, so neighbours together free more than their sum.'));
}

const loadCard = (volume) => exportedOver(volume) !== '' && historyCard('Load', volume.pool, 'volume', volume.name);

function lossView(volume) {
  const pool = poolNamed(volume.pool);
  const ranges = pool?.lost_bytes > 0 ? watchList(`${poolRoute(pool)}/errors`) : undefined;
  const bytes = ranges?.filter((range) => range.volume === volume.name).reduce((sum, range) => sum + range.length, 0);
  return bytes > 0 && h('p', { class: 'problem critical', key: 'loss' },
    `It has lost ${size(bytes)}. `, link('Show what is lost', `${poolAddress(pool.name)}/lost`));
}

const volumeView = (volume) => [
  heading([fullName(volume), volume.replica && badge('replica'), volume.moving && badge('moving to its class')],
    volume.replica ? action('Promote', () => volumes.promote(volume)) : [
      action('Resize', () => volumes.resize(volume)),
      action('Snapshot', () => snapshots.takeSnapshot(volume), 'primary'),
    ]),
  lossView(volume),
  h('div', { class: 'cards' },
    factsCard(volume, spaceOf(volume),
      action('Rename', () => volumes.renameVolume(volume)),
      action('Delete volume', () => volumes.deleteVolume(volume), 'danger')),
    settingsCard(volume)),
  connectCard(volume),
  snapshotsCard(volume),
  loadCard(volume),
];

function snapshotView(snapshot) {
  const space = spaceOf(snapshot);
  return [
    heading([fullName(snapshot), badge('snapshot')],
      action('Roll back', () => snapshots.rollBack(snapshot)), action('Clone', () => snapshots.clone(snapshot), 'primary')),
    lossView(snapshot),
    factsCard(snapshot, space,
      action('Hold', () => snapshots.hold(snapshot)),
      snapshot.holds?.length > 0 && action('Release hold', () => snapshots.releaseHold(snapshot)),
      action('Rename', () => snapshots.renameSnapshot(snapshot)),
      action('Delete', () => snapshots.deleteSnapshot({ ...snapshot, unique_bytes: space.unique_bytes }), 'danger')),
    connectCard(snapshot),
    loadCard(snapshot),
  ];
}

export function volumePage(pool, name) {
  const { value: volume, error } = watchAttempt(volumeRoute({ pool, name }), USUAL_MS);
  if (!volume || error?.code) return [heading(`${pool}/${name}`), note(error?.message ?? 'Loading…')];
  return volume.snapshot ? snapshotView(volume) : volumeView(volume);
}
