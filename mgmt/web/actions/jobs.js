// Pausing, resuming and cancelling jobs.
import { path, post } from '../api.js';
import { ask } from '../dialog.js';
import { layouts } from '../format.js';
import { poolNamed } from '../store.js';
import { note, warning } from '../widgets.js';

function consequence(job, verb) {
  const pool = poolNamed(job.pool);
  if (verb === 'Cancel' && job.kind === 'migrate' && pool) {
    return warning(`The pool stays sound, and its data stays where it is: in ${layouts(pool)}. `,
      'To have a single layout again, migrate to one of them.');
  }
  if (verb === 'Pause' && job.kind === 'rebuild') return warning('The data stays less safe until the rebuild is resumed.');
  return note(verb === 'Resume' ? 'It goes on where it stopped.' : 'What it has done so far stays.');
}

export const steerJob = (job, verb) => ask({
  title: `${verb} the ${job.kind} job of ${job.pool}`,
  body: () => consequence(job, verb),
  verb: `${verb} the job`,
  act: () => post(path`jobs/${job.id}/${verb.toLowerCase()}`),
  done: (reply) => `The ${job.kind} job is ${reply.state}.`,
});
