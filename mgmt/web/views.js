// The page's cards, as functions of the API's objects. Buttons are for the administrator's token only.
import * as actions from './actions.js';
import { button, h, row, table } from './dom.js';
import { count, domainsSurvived, duration, latency, size, time } from './format.js';

const SNAPSHOTS_SHOWN = 20;
const JOBS_SHOWN = 5;
const TONES = {
  healthy: 'ok', ok: 'ok', done: 'ok',
  degraded: 'warning', slow: 'warning', rebuilding: 'warning', leaving: 'warning', paused: 'warning',
  unavailable: 'critical', locked: 'critical', absent: 'critical', pulled: 'critical', failed: 'critical',
};

const badge = (state, tone = TONES[state]) => h('span', { class: `badge ${tone ?? ''}` }, state);
const quiet = (text) => h('span', { class: 'quiet' }, text);
const buttons = (...children) => h('div', { class: 'actions' }, children);
const bar = (value, max, label) => h('progress', { value, max: max || 1, 'aria-label': label });
const figure = (value, label) => h('div', { class: 'figure' }, h('strong', {}, value), quiet(label));

export const problemView = (problem) =>
  h('p', { class: `problem ${problem.severity}` }, problem.text, problem.next && quiet(`Next: ${problem.next}`));

const noteView = (note) => h('p', { class: 'note' }, note.text, quiet(`Next: ${note.next}`));

export const noPoolView = () => h('p', { class: 'card' }, 'There is no pool yet. Make one with ',
  h('code', {}, 'reoctl pool create NAME --code rdp DISK...'), ', or look for one with ', h('code', {}, 'reoctl pool scan'), '.');

const isOpen = (pool) => !['unavailable', 'locked'].includes(pool.state);

// As in reoctl status: a pool with any problem is not called healthy.
function headline(pool) {
  if (isOpen(pool) && pool.lost_bytes > 0) return 'data lost';
  if (pool.serving === 'reads' && !pool.read_only) return 'no writes';
  if (isOpen(pool) && pool.verdict === 'critical') return 'critical';
  return pool.state === 'healthy' && pool.verdict !== 'ok' ? 'warning' : pool.state;
}

export const healthView = (pool, admin) => [
  h('h2', { class: 'title' }, pool.name, badge(headline(pool), pool.verdict), pool.read_only && badge('read-only'),
    admin && isOpen(pool) &&
      buttons(button('Scrub', () => actions.scrub(pool)), button('Migrate', () => actions.migrate(pool)))),
  pool.survives >= 0 && h('div', { class: 'figures' },
    figure(`Survives ${count(pool.survives, 'more failure')}`, domainsSurvived(pool)),
    figure(`${size(pool.used_bytes)} of ${size(pool.capacity_bytes)} used`, bar(pool.used_bytes, pool.capacity_bytes, 'Used')),
    figure(pool.layout, `${count(pool.volumes, 'volume')}, ${count(pool.initiators, 'initiator')}`),
    'last_scrub' in pool && figure(pool.last_scrub ? time(pool.last_scrub) : 'Never', 'last scrub'),
    pool.lost_bytes > 0 && figure(size(pool.lost_bytes), 'lost')),
  pool.problems.map(problemView),
  pool.unused && h('p', { class: 'note' }, pool.unused.message),
  pool.notes?.map(noteView), // an owner of an earlier release gives none
];

function jobRow(job, admin) {
  const share = job.state === 'done' ? 1 : job.done_bytes / (job.total_bytes || 1);
  const steer = (verb) => button(verb, () => actions.steerJob(job, verb));
  const details = [
    job.state === 'running' && job.bytes_per_second > 0 && `${size(job.bytes_per_second)}/s, ${duration(job.seconds_left)} left`,
    job.ended > 0 && time(job.ended),
    job.repaired_bytes > 0 && `${size(job.repaired_bytes)} repaired`,
    job.lost_bytes > 0 && `${size(job.lost_bytes)} lost`,
    job.message,
  ];
  return row([job.kind, badge(job.state), [bar(share, 1, job.kind), ` ${Math.floor(100 * share)}%`],
    details.filter(Boolean).join(', '),
    admin && !job.ended && buttons(steer(job.state === 'paused' ? 'Resume' : 'Pause'),
      ['scrub', 'migrate'].includes(job.kind) && steer('Cancel'))]);
}

export function jobsView(pool, admin) {
  const open = pool.jobs.filter((job) => !job.ended);
  const ended = pool.jobs.filter((job) => job.ended).sort((a, b) => b.ended - a.ended);
  const jobs = [...open, ...ended].slice(0, Math.max(JOBS_SHOWN, open.length));
  return jobs.length > 0 &&
    [h('h2', {}, 'Jobs'), table(['Job', 'State', 'Progress', '', ''], jobs.map((job) => jobRow(job, admin)))];
}

function memberRow(pool, member, admin) {
  const errors = [member.errors.read, member.errors.write, member.errors.checksum];
  const faulty = member.faults !== 'none';
  return row([
    [member.location, member.replaces && quiet(` replaces ${member.replaces}`)],
    [badge(member.state), faulty && [' ', badge(`fault: ${member.faults}`, 'warning')]],
    member.size_bytes > 0 && `${size(member.allocated_bytes)} of ${size(member.size_bytes)}`,
    member.p99_ns ? latency(member.p99_ns) : '',
    h('span', { class: errors.some(Boolean) && 'error' }, errors.join(' / ')),
    // The members of a pool that is not open have no id yet.
    admin && member.id !== '' && buttons(
      faulty && button('End fault', () => actions.endFault(pool, member)),
      member.state === 'pulled' && button('Insert', () => actions.insert(pool, member)),
      ['ok', 'slow'].includes(member.state) && button('Drill', () => actions.drill(pool, member)),
      !member.spare && button('Replace', () => actions.replace(pool, member))),
  ]);
}

function nodeOf(pool, member) {
  const host = /^reo:\/\/([^/]+):\d+\//.exec(member.location)?.[1];
  const node = host ? `Node ${host}` : `Gateway ${pool.owner}`;
  return member.domain && ![host, member.location].includes(member.domain) ? `${node}, domain ${member.domain}` : node;
}

export function membersView(pool, admin) {
  const nodes = [...new Set(pool.members.map((member) => nodeOf(pool, member)))];
  return [h('h2', {}, 'Members'),
    table(['Location', 'State', 'Allocated', 'p99', 'Read / write / checksum errors', ''], nodes.map((node) => [
      h('tr', { class: 'group' }, h('th', { colspan: 6 }, node)),
      pool.members.filter((member) => nodeOf(pool, member) === node).map((member) => memberRow(pool, member, admin)),
    ]))];
}

const volumeRow = (pool, volume, admin) => row([
  [volume.name, volume.origin && quiet(` cloned from ${volume.origin}`)],
  size(volume.size_bytes),
  size(volume.used_bytes),
  time(volume.created_at),
  volume.url || volume.nbd_url ? h('code', {}, [volume.url, volume.nbd_url].filter(Boolean).join(' ')) : quiet('not exported'),
  admin && !volume.snapshot && buttons(button('Snapshot', () => actions.snapshot(pool, volume))),
], { class: volume.snapshot && 'snapshot' });

// `volumes` have their snapshots, oldest first, in `history`.
export function volumesView(pool, volumes, admin) {
  const older = (volume) => volume.history.length - SNAPSHOTS_SHOWN;
  return (volumes.length > 0 || (isOpen(pool) && pool.volumes === 0)) && [h('h2', {}, 'Volumes and snapshots'),
    volumes.length === 0 ? quiet(`None yet. To make one: reoctl volume create ${pool.name}/NAME --size 100G`)
      : table(['Name', 'Size', 'Used', 'Created', 'URL', ''], volumes.map((volume) => [
        [volume, ...volume.history.slice(-SNAPSHOTS_SHOWN).reverse()].map((each) => volumeRow(pool, each, admin)),
        older(volume) > 0 && h('tr', { class: 'snapshot' }, h('td', { colspan: 6 },
          quiet(`and ${older(volume)} older: reoctl snapshot list ${pool.name}/${volume.name}`))),
      ]))];
}

export const eventsView = (events) => events.length > 0 &&
  [h('h2', {}, 'Latest events'), table(['Time', 'Event'], events.map((event) => row([time(event.time), event.text])))];
