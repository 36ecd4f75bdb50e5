// A pool's members.
import * as actions from '../actions/members.js';
import { migrate } from '../actions/migration.js';
import { trim } from '../actions/pools.js';
import { latency, phrase, size } from '../format.js';
import { column, figures, list } from '../list.js';
import { isOpen } from '../store.js';
import { action, badge, card, h, link } from '../widgets.js';
import { loadAddress } from './load.js';

const detailsOf = (member) => phrase(
  member.tier === 'fast' && 'fast',
  member.serial && `serial ${member.serial}`,
  member.domain && member.domain !== member.location && `domain ${member.domain}`,
  member.replaces && `replaces ${member.replaces}`);

const errorsView = (member) => (actions.errorCount(member) === 0 ? 'none' : h('span', { class: 'error' },
  phrase(...Object.entries(member.errors).map(([kind, errors]) => errors > 0 && `${errors} ${kind}`))));

// What the disk says of itself. Why nothing is known is the same for most members, so it is only a tooltip.
const healthView = ({ health = 'unknown', health_finding: finding }) => (health === 'unknown'
  ? h('span', { class: 'quiet', title: finding }, health) : [badge(health), h('small', {}, finding)]);

function memberActions(pool, member) {
  if (member.id === '') return []; // the members of a pool that is not open have none yet
  const works = ['ok', 'slow'].includes(member.state);
  const isOut = actions.isOut(member);
  const offer = (label, open) => action(label, () => open(pool, member));
  return [
    actions.hasFault(member) && offer('End fault', actions.endFault),
    actions.errorCount(member) > 0 && offer('Clear errors', actions.clearErrors),
    isOut && offer('Insert', actions.insert),
    works && offer('Drill', actions.drill),
    !isOut && offer('Grow', actions.grow),
    offer('Domain', actions.setDomain),
    !member.spare && offer('Replace', actions.replace),
    member.spare ? offer('Remove', actions.removeSpare) : action('Remove', () => migrate(pool, { leaving: member })),
  ];
}

export const membersTab = (pool) => card('Members',
  isOpen(pool) && [
    action('Trim', () => trim(pool)),
    action('Add spare', () => actions.addMember(pool, { spare: true })),
    action('Add member', () => actions.addMember(pool)),
  ],
  list({
    name: 'members',
    items: pool.members,
    empty: 'They are unknown while no gateway answers for the pool.',
    key: (member) => member.id || member.location,
    columns: [
      column('Location', (member) => `${member.location} ${detailsOf(member)}`, (member) =>
        [link(member.location, loadAddress({ pool: pool.name, kind: 'member', name: member.location })),
          h('small', {}, detailsOf(member))]),
      column('State', (member) => member.state,
        (member) => [badge(member.state), actions.hasFault(member) && badge(`fault: ${member.faults}`, 'warning')]),
      column('Health', (member) => member.health ?? 'unknown', healthView),
      figures('Allocated', (member) => member.allocated_bytes, size),
      figures('Size', (member) => member.size_bytes, size),
      figures('p99 latency', (member) => member.p99_ns || undefined, latency),
      column('Errors', actions.errorCount, errorsView),
    ],
    actions: (member) => memberActions(pool, member),
  }));
