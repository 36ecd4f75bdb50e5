// What is wrong, and the button for the next step. The API's own `next` names commands, so the page has its own words.
import { setAccess } from './actions/exports.js';
import { steerJob } from './actions/jobs.js';
import { unlock } from './actions/keys.js';
import { addMember, clearErrors, endFault, insert, isOut, removeSpare, replace } from './actions/members.js';
import { migrate } from './actions/migration.js';
import { importPool, scrub, upgrade } from './actions/pools.js';
import { sentence, size, withoutCommands } from './format.js';
import { isOpen, watchList } from './store.js';
import { action, badge, buttons, h, poolAddress, quiet, volumeAddress } from './widgets.js';

// A pool whose code never had any redundancy is as its owner chose it.
const lostLastRedundancy = (pool) => pool.state === 'degraded' && pool.survives === 0;
const isFull = (pool) => isOpen(pool) && pool.capacity_bytes > 0 && pool.used_bytes >= pool.capacity_bytes;
const isCritical = (problem) => problem.severity === 'critical';

function alarmOf(pool) {
  const critical = pool.problems.find(isCritical);
  if (critical) return critical.text.includes(pool.name) ? critical.text : `${pool.name}: ${critical.text}`;
  if (lostLastRedundancy(pool)) return `${pool.name} has no redundancy left. One more failure makes data unavailable.`;
  return isFull(pool) && `${pool.name} is full.`;
}

// What is shown in red at the top of every page.
export function alarms(status) {
  const all = [
    ...status.problems.filter(isCritical).map(({ text }) => ({ text, address: '#/pools' })),
    ...status.pools.map((pool) => ({ text: alarmOf(pool), address: poolAddress(pool.name) })).filter(({ text }) => text),
  ];
  return all.filter(({ text }, index) => all.findIndex((other) => other.text === text) === index);
}

// As in reoctl status: a pool with any problem is not called healthy.
function headline(pool) {
  if (!isOpen(pool)) return pool.state;
  if (pool.lost_bytes > 0) return 'data lost';
  if (pool.serving === 'reads' && !pool.read_only) return 'no writes';
  if (pool.verdict === 'critical') return 'critical';
  if (lostLastRedundancy(pool)) return 'no redundancy';
  return pool.state === 'healthy' && pool.verdict !== 'ok' ? 'warning' : pool.state;
}

export const verdictBadges = (pool) => [
  badge(headline(pool), alarmOf(pool) ? 'critical' : pool.verdict),
  pool.read_only && badge('read-only'),
  pool.encrypted && badge('encrypted'),
];

const visit = (label, href) => h('a', { class: 'button', key: label, href }, label);
const poolTab = (pool, tab, label) => visit(label, `${poolAddress(pool.name)}/${tab}`);

// Each of these gives the advice, and then the buttons. `member` is the problem's subject, if that is one.
const makeRoom = ({ pool }) => ['Add a member, or delete volumes or snapshots that you do not need.',
  action('Add member', () => addMember(pool)), visit('Show volumes', '#/volumes')];
const replaceIt = (advice) => ({ pool, member }) => (member.state === 'spare'
  ? ['Remove this spare, and add another.', action('Remove spare', () => removeSpare(pool, member))]
  : [advice, action('Replace', () => replace(pool, member))]);
const seeMembers = (advice) => ({ pool }) => [advice, poolTab(pool, 'members', 'Show members')];
const seeJobs = (advice) => () => [advice, visit('Show jobs', '#/jobs')];
const seeReplication = () =>
  ['Look at the last error, mend its cause, and send again.', visit('Show replication', '#/replication')];
const seeGateways = ({ problem }) => [sentence(withoutCommands(problem.next)), visit('Show gateways', '#/gateways')];

function memberOut({ pool, member }) {
  if (!member.id) return ['Bring it back, or say where it is now.', action('Find members', () => importPool(pool))];
  if (pool.members.some(({ replaces }) => replaces === member.location)) return seeJobs('Let its replacement finish.')();
  return [member.state === 'pulled' ? 'Put it back, or replace it.' : 'Bring it back, or replace it.',
    action('Insert', () => insert(pool, member)), !member.spare && action('Replace', () => replace(pool, member))];
}

function targetClosed({ pool, problem }) {
  const target = watchList('targets')?.find((each) => each.pool === pool.name && each.name === problem.subject);
  return target?.secret_missing ? ['Give it its CHAP secret again.', action('Set access', () => setAccess(target))]
    : [sentence(withoutCommands(problem.next)) || 'Check its access rules and its hosts.', visit('Show exports', '#/exports')];
}

function rebuildPaused({ pool }) {
  const job = pool.jobs.find(({ kind, state }) => kind === 'rebuild' && state === 'paused');
  return ['The data stays less safe until it goes on.', job && action('Resume', () => steerJob(job, 'Resume'))];
}

// By the problem's kind. The kinds that are not here are those of gateways.
const NEXT_STEPS = {
  'unavailable': seeMembers('Bring its members back. Service then resumes by itself.'),
  'class-unavailable': seeMembers('Bring its members back. Service then resumes by itself.'),
  'locked': ({ pool }) => ['Give it its key.', action('Unlock', () => unlock(pool))],
  'key-on-one-gateway': ({ pool }) => ["Unlock it on another gateway's page too.", action('Unlock here', () => unlock(pool))],
  'data-lost': ({ pool }) => ['Write those ranges again, from a backup.', poolTab(pool, 'lost', 'Show what is lost')],
  'pool-full': makeRoom,
  'class-full': makeRoom,
  'low-space': makeRoom,
  'reservation-at-risk': makeRoom,
  'fast-full': ({ pool }) => ['Add a fast member.', action('Add member', () => addMember(pool, { fast: true }))],
  'no-room-below': seeMembers('Free room in what lies under the members. Deleting volumes frees none there.'),
  'member-full': seeMembers('Free room there. The pool then uses it again by itself.'),
  'member-out': memberOut,
  'member-slow': replaceIt('Check the disk and its cable, or replace it.'),
  'member-failing': replaceIt('Replace it while it still works.'),
  'member-at-risk': replaceIt('Replace it with a disk or partition that is aligned.'),
  'member-errors': ({ pool, member }) => ['Scrub the pool, then clear the counts. Replace the disk if errors return.',
    action('Scrub', () => scrub(pool)), action('Clear errors', () => clearErrors(pool, member))],
  'member-fault': ({ pool, member }) => ['End it when the drill is over.', action('End fault', () => endFault(pool, member))],
  'rebuilding': seeJobs('Let it finish.'),
  'rebuild-paused': rebuildPaused,
  'job-failed': seeJobs('Remove the cause, and start it again.'),
  'no-spare': ({ pool }) => ['Add a spare, or turn partial parity off.',
    action('Add spare', () => addMember(pool, { spare: true })), poolTab(pool, 'settings', 'Show settings')],
  'snapshot-skipped': ({ pool, problem }) => ['Make room, or end its reservation.',
    visit('Show volume', volumeAddress({ pool: pool.name, name: problem.subject }))],
  'scrub-overdue': ({ pool }) => ['Start one, or resume the one that is paused.', action('Scrub', () => scrub(pool))],
  'replication-failed': seeReplication,
  'replication-lag': seeReplication,
  'target-closed': targetClosed,
  'target-outdated': ({ problem }) => [sentence(withoutCommands(problem.next)), visit('Show exports', '#/exports')],
};

// A problem's text changes with its age. Its key must not, or its buttons would be replaced under the pointer.
const strip = (tone, text, [advice, ...steps], key = text) => h('div', { class: `problem ${tone}`, key },
  h('p', {}, text, advice && quiet(advice)), buttons(steps));

export function problemView(problem, pool) {
  // A new disk may sit where an absent member did, so two members can have the subject's location.
  const there = pool?.members.filter(({ location }) => location === problem.subject) ?? [];
  const member = there.find((each) => isOut(each) === (problem.kind === 'member-out')) ?? there[0];
  const lacksSubject = !pool || (problem.kind?.startsWith('member-') && !member);
  const nextStep = (!lacksSubject && NEXT_STEPS[problem.kind]) || seeGateways;
  const tookLastRedundancy = problem.kind === 'member-out' && lostLastRedundancy(pool);
  return strip(tookLastRedundancy ? 'critical' : problem.severity, problem.text, nextStep({ problem, pool, member }),
    problem.kind && `${problem.kind} ${problem.subject}`);
}

// Advice that does not count towards the verdict. An owner of an earlier release gives no notes.
export const notesView = (pool) => [
  pool.unused && strip('note', `${size(pool.unused.bytes)} of the members add nothing to the capacity.`, pool.unused.width > 0
    ? [`At width ${pool.unused.width} the capacity would be ${size(pool.unused.capacity_bytes)}.`,
      action('Change width', () => migrate(pool, { width: pool.unused.width }))] : []),
  pool.notes?.map(({ text, next }) => strip('note', text, next.includes('pool upgrade')
    ? ['', action('Upgrade', () => upgrade(pool))] : [sentence(withoutCommands(next))])),
];
