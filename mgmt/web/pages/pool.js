// One pool: its health, its classes and what it has lost. Its members and its settings have files of their own.
import { createClass, deleteClass, migrate } from '../actions/migration.js';
import { scrub } from '../actions/pools.js';
import { createVolume } from '../actions/volumes.js';
import { poolRoute } from '../api.js';
import { historyCard } from '../chart.js';
import { count, layouts, number, size } from '../format.js';
import { layoutPicture } from '../layout.js';
import { column, figures, list } from '../list.js';
import { verdictBadges } from '../problems.js';
import { isOpen, poolNamed, watch, watchList } from '../store.js';
import { action, badge, card, heading, note, poolAddress, tabs, volumeLink } from '../widgets.js';
import { unfinishedJobsCard } from './jobs.js';
import { membersTab } from './members.js';
import { healthView } from './overview.js';
import { settingsTab } from './settings.js';

function layoutCard(pool) {
  const code = watch(`${poolRoute(pool)}/layout`);
  const strips = `${size(pool.strip_bytes)} strips`;
  return card('Layout', [],
    note(pool.layouts.length > 1 ? `Data is in ${layouts(pool)}. New data goes to ${pool.layout}, with ${strips}:`
      : `${pool.layout}, with ${strips}`),
    code && layoutPicture(code));
}

const healthTab = (pool) => [
  card('', [], healthView(pool)),
  unfinishedJobsCard([pool]),
  isOpen(pool) && [historyCard('Load', pool.name), layoutCard(pool)],
];

const classesTab = (pool) => card('Classes', isOpen(pool) && action('Create class', () => createClass(pool)),
  note('A class is a code on the bulk or the fast members. Each volume names one.'),
  list({
    name: 'classes',
    items: pool.classes ?? [],
    empty: 'They are unknown while the pool is not open.',
    columns: [
      column('Name', (each) => each.name, (each) => [each.name, each.hot && badge('hot'), !each.ready && badge('preparing')]),
      column('Layout', (each) => each.layout),
      column('Tier', (each) => each.tier),
      figures('Survives', (each) => each.survives, (failures) => (failures < 0 ? 'unavailable' : count(failures, 'failure'))),
      figures('Used', (each) => each.used_bytes, size),
      figures('Free', (each) => each.free_bytes, size),
      figures('Volumes', (each) => each.volumes, number),
    ],
    actions: (each) => [
      action('Migrate', () => migrate(pool, { ofClass: each })),
      each.name !== 'default' && action('Delete', () => deleteClass(pool, each)),
    ],
  }));

const LOST_ADVICE = 'Reading one of these fails, and the rest of its volume works. Write the range again, as from a backup. ' +
  'A snapshot cannot be written, so its ranges stay until it is deleted.';

const lostTab = (pool) => card('Lost ranges', [], note(LOST_ADVICE), list({
  name: 'ranges',
  items: watchList(`${poolRoute(pool)}/errors`),
  empty: 'Nothing is lost.',
  key: (range) => `${range.volume} ${range.offset}`,
  columns: [
    column('Volume', (range) => range.volume, (range) => volumeLink({ pool: pool.name, name: range.volume })),
    figures('Offset in bytes', (range) => range.offset, String),
    figures('Length', (range) => range.length, size),
  ],
}));

const TABS = new Map([['members', membersTab], ['classes', classesTab], ['settings', settingsTab], ['lost', lostTab]]);

export function poolPage(name, tab = '') {
  const pool = poolNamed(name);
  if (!pool) return [heading(name), note('There is no such pool.')];
  const address = poolAddress(name);
  return [
    heading([name, verdictBadges(pool)], isOpen(pool) && [
      action('Scrub', () => scrub(pool)),
      action('Migrate', () => migrate(pool)),
      action('Create volume', () => createVolume(name), 'primary'),
    ]),
    tabs('This pool', [
      ['Health', address], ['Members', `${address}/members`], ['Classes', `${address}/classes`],
      ['Settings', `${address}/settings`],
      pool.lost_bytes > 0 && ['Lost', `${address}/lost`],
    ]),
    (TABS.get(tab) ?? healthTab)(pool),
  ];
}
