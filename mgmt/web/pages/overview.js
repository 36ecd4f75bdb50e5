// The first page: every pool's health, the worst first.
import { createPool, scan } from '../actions/pools.js';
import { historyCard } from '../chart.js';
import { count, domainsSurvived, layouts, phrase, size, time } from '../format.js';
import { notesView, problemView, verdictBadges } from '../problems.js';
import { openPools, status } from '../store.js';
import { action, bar, card, figure, h, heading, note, poolLink } from '../widgets.js';
import { unfinishedJobsCard } from './jobs.js';

const VERDICTS = ['critical', 'warning', 'ok'];
const CHARTED_POOLS_MAX = 4;

function membersText({ members }) {
  const spares = members.filter((member) => member.spare).length;
  return phrase(count(members.length - spares, 'member'), spares > 0 && count(spares, 'spare'));
}

export const healthView = (pool) => [
  pool.survives >= 0 && h('div', { class: 'figures' },
    figure(`Survives ${count(pool.survives, 'more failure')}`, domainsSurvived(pool) || membersText(pool)),
    figure(`${size(pool.used_bytes)} of ${size(pool.capacity_bytes)} used`,
      [bar(pool.used_bytes / pool.capacity_bytes, 'Used'), pool.reserved_bytes > 0 && `${size(pool.reserved_bytes)} reserved`]),
    figure(layouts(pool), phrase(count(pool.volumes, 'volume'), count(pool.initiators, 'initiator'))),
    'last_scrub' in pool && figure(pool.last_scrub ? time(pool.last_scrub) : 'Never', 'last scrub'),
    pool.lost_bytes > 0 && figure(size(pool.lost_bytes), 'lost')),
  h('div', {}, pool.problems.map((problem) => problemView(problem, pool)), notesView(pool)),
];

const poolCard = (pool) => h('section', { class: 'card', key: `pool ${pool.name}` },
  h('h2', { class: 'title' }, poolLink(pool.name), verdictBadges(pool)), healthView(pool));

export function overviewPage() {
  const { pools, problems, verdict } = status();
  const worstFirst = [...pools].sort((a, b) => VERDICTS.indexOf(a.verdict) - VERDICTS.indexOf(b.verdict));
  const shownWithPool = (problem) => pools.some((pool) => pool.problems.some((other) => other.text === problem.text));
  return [
    heading('Pools', action('Import pool', scan), action('Create pool', createPool, 'primary')),
    h('div', {}, problems.filter((problem) => !shownWithPool(problem)).map((problem) => problemView(problem))),
    // A gateway that is cut off from etcd may know of no pool.
    pools.length === 0 && verdict !== 'critical' && card('There is no pool yet', [],
      note('A pool joins disks under a code that survives their failure. Its volumes are what hosts connect to.')),
    worstFirst.map(poolCard),
    unfinishedJobsCard(pools),
    openPools().slice(0, CHARTED_POOLS_MAX).map(({ name }) => historyCard(`Load of ${name}`, name)),
  ];
}
