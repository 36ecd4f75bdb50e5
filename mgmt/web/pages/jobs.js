// The long work of all pools.
import { steerJob } from '../actions/jobs.js';
import { duration, phrase, rate, size, time } from '../format.js';
import { column, list } from '../list.js';
import { status } from '../store.js';
import { action, badge, bar, card, h, heading, poolLink } from '../widgets.js';

const shareOf = (job) => (job.state === 'done' ? 1 : job.done_bytes / (job.total_bytes || 1));

const progressView = (job) => [
  h('div', { class: 'progress' }, bar(shareOf(job), job.kind), `${Math.floor(100 * shareOf(job))}%`),
  h('small', {}, phrase(
    job.state === 'running' && job.bytes_per_second > 0 && `${rate(job.bytes_per_second)}, ${duration(job.seconds_left)} left`,
    job.ended > 0 && `took ${job.ended > job.started ? duration(job.ended - job.started) : 'under a second'}`,
    job.repaired_bytes > 0 && `${size(job.repaired_bytes)} repaired`,
    job.lost_bytes > 0 && `${size(job.lost_bytes)} lost`,
    job.message)),
];

function jobActions(job) {
  const steer = (verb) => action(verb, () => steerJob(job, verb));
  const mayBeCancelled = ['scrub', 'migrate', 'trim'].includes(job.kind);
  return !job.ended && [steer(job.state === 'paused' ? 'Resume' : 'Pause'), mayBeCancelled && steer('Cancel')];
}

const jobList = (jobs) => list({
  name: 'jobs',
  items: [...jobs].sort((a, b) => Boolean(a.ended) - Boolean(b.ended) || b.started - a.started),
  empty: 'No job has run yet.',
  key: (job) => job.id,
  columns: [
    column('Job', (job) => phrase(job.kind, job.subject), (job) => [job.kind, h('small', {}, job.subject)]),
    column('Pool', (job) => job.pool, (job) => poolLink(job.pool)),
    column('State', (job) => job.state, (job) => badge(job.state)),
    column('Progress', shareOf, progressView),
    column('Started', (job) => job.started, (job) => h('time', {}, time(job.started))),
  ],
  actions: jobActions,
});

export function unfinishedJobsCard(pools) {
  const jobs = pools.flatMap((pool) => pool.jobs).filter((job) => !job.ended);
  return jobs.length > 0 && card('Jobs in progress', [], jobList(jobs));
}

export const jobsPage = () => [heading('Jobs'), card('', [], jobList(status().pools.flatMap((pool) => pool.jobs)))];
