// The list of all volumes.
import { takeSnapshot } from '../actions/snapshots.js';
import { createVolume } from '../actions/volumes.js';
import { fullName, number, phrase, size } from '../format.js';
import { column, figures, list } from '../list.js';
import { openPools, watchList } from '../store.js';
import { action, card, h, heading, note, poolLink, volumeLink } from '../widgets.js';
import { exportedOver } from './connect.js';
import { volumePage } from './volume.js';

const detailsOf = (volume) => phrase(
  volume.replica && 'replica',
  volume.origin && `cloned from ${volume.origin}`,
  ...Object.entries(volume.labels ?? {}).map((label) => label.join('=')));

export function volumesPage(pool, name) {
  if (name) return volumePage(pool, name);
  const hasPool = openPools().length > 0;
  return [
    heading('Volumes', hasPool && action('Create volume', createVolume, 'primary')),
    card('', [], list({
      name: 'volumes',
      items: watchList('volumes'),
      empty: hasPool ? 'There is no volume yet.' : 'Volumes need a pool that is open.',
      key: fullName,
      order: { by: 'Name' },
      columns: [
        column('Name', (volume) => `${volume.name} ${detailsOf(volume)}`,
          (volume) => [volumeLink(volume), h('small', {}, detailsOf(volume))]),
        column('Pool', (volume) => volume.pool, (volume) => poolLink(volume.pool)),
        column('Class', (volume) => volume.class ?? 'default'),
        column('Exported', exportedOver),
        figures('Size', (volume) => volume.size_bytes, size),
        figures('Data', (volume) => volume.used_bytes, size),
        figures('Snapshots', (volume) => volume.snapshots, number),
      ],
      actions: (volume) => !volume.replica && action('Snapshot', () => takeSnapshot(volume)),
    }), note('Data is all that has been written to a volume and not discarded, also what it shares with snapshots and clones.')),
  ];
}
