// What an administrator can do from the page. Each action opens a dialog first.
import { call, path, post } from './api.js';
import { ask, checkbox, choice, field } from './dialog.js';
import { h, row, table } from './dom.js';
import { count, domainsSurvived, duration, size } from './format.js';

const CODES = ['mirror', 'raid10', 'raid5', 'rdp', 'evenodd', 'xcode', 'evenodd3', 'weaver3', 'cauchy:4+3', 'raid51'];

const memberRoute = (pool, id, action) => path`pools/${pool.name}/members/${id}/${action}`;
const suggestions = (id, values) => h('datalist', { id }, values.map((value) => h('option', { value })));
const note = (text) => h('p', { class: 'quiet' }, text);

export const scrub = (pool) => ask({
  title: `Scrub ${pool.name}`,
  body: note('Reads everything in the background, checks it, and repairs what it can.'),
  verb: 'Scrub',
  act: () => post(path`pools/${pool.name}/scrub`),
});

export const replace = (pool, member) => ask({
  title: `Replace ${member.location}`,
  body: [
    field('With a disk, a spare or reo://HOST:PORT/DISK', 'with', { required: true, list: 'spares' }),
    suggestions('spares', pool.members.filter((each) => each.spare).map((spare) => spare.location)),
    checkbox('Overwrite it even if it holds a file system or another pool', 'force'),
  ],
  verb: 'Replace',
  act: (data) => post(memberRoute(pool, member.id, 'replace'), { with: data.get('with').trim(), force: data.has('force') }),
});

export const insert = (pool, member) => ask({
  title: `Insert ${member.location}`,
  body: note('It returns to service and catches up on what it missed.'),
  verb: 'Insert',
  act: () => post(memberRoute(pool, member.id, 'insert')),
});

export const snapshot = (pool, volume) => ask({
  title: `Snapshot ${volume.name}`,
  body: field('Name', 'name', { required: true, value: new Date().toISOString().slice(0, 19).replaceAll(':', '') }),
  verb: 'Take snapshot',
  act: (data) => post(path`pools/${pool.name}/snapshots`, { snapshots: [`${volume.name}@${data.get('name').trim()}`] }),
});

export const steerJob = (job, verb) => ask({
  title: `${verb} the ${job.kind} job`,
  body: [],
  verb: `${verb} the job`,
  act: () => post(path`jobs/${job.id}/${verb.toLowerCase()}`),
});

function requestMigration(pool, data, dryRun) {
  return post(path`pools/${pool.name}/migrate`, {
    code: data.get('code').trim() || undefined,
    width: Number(data.get('width')) || undefined,
    strip: data.get('strip').trim() || undefined,
    add: data.get('add').split('\n').map((line) => line.trim()).filter(Boolean),
    remove: data.getAll('remove'),
    force: data.has('force'),
    dry_run: dryRun,
  });
}

async function previewMigration(pool, data) {
  const { preview } = await requestMigration(pool, data, true);
  const change = (label, describe) => row([label, describe(pool), describe(preview)]);
  return h('div', {},
    table(['', 'Now', 'Afterwards'], [
      change('Layout', (side) => side.layout),
      change('Capacity', (side) => size(side.capacity_bytes)),
      change('Survives', (side) => [count(side.survives, 'failure'), domainsSurvived(side)].filter(Boolean).join(', ')),
    ]),
    h('p', {}, `Moves ${size(preview.move_bytes)} in about ${duration(preview.seconds)} (${preview.method}).`));
}

export const migrate = (pool) => ask({
  title: `Migrate ${pool.name}`,
  body: [
    h('div', { class: 'columns' },
      field('Code', 'code', { list: 'codes', placeholder: pool.code }),
      field('Width', 'width', { type: 'number', min: 1, placeholder: 'all' }),
      field('Strip', 'strip', { placeholder: size(pool.strip_bytes) })),
    suggestions('codes', CODES),
    h('label', {}, 'Members to add, one a line', h('textarea', { name: 'add', rows: 2 })),
    h('details', {}, h('summary', {}, 'Members to remove'),
      pool.members.filter((member) => !member.spare).map((member) => checkbox(member.location, 'remove', member.id))),
    checkbox('Accept less redundancy, and overwrite added disks that hold data', 'force'),
  ],
  verb: 'Start migration',
  preview: (data) => previewMigration(pool, data),
  act: (data) => requestMigration(pool, data, false),
});

async function runDrill(pool, member, data) {
  const fault = data.get('fault');
  if (fault === 'pull') return post(memberRoute(pool, member.id, 'pull'));
  if (data.has('enable')) await call('PATCH', path`pools/${pool.name}`, { settings: { drills: 'on' } });
  return post(memberRoute(pool, member.id, 'fault'), { fault });
}

export const endFault = (pool, member) => ask({
  title: `End the fault on ${member.location}`,
  body: note('Scrub the pool afterwards, to repair whatever the fault left behind.'),
  verb: 'End fault',
  act: () => post(memberRoute(pool, member.id, 'fault'), { fault: 'none' }),
});

export const drill = (pool, member) => ask({
  title: `Drill on ${member.location}`,
  body: [
    choice('Fault', 'fault', [
      ['pull', 'Pull it, as if unplugged'],
      pool.survives > 0 && ['corruption=5%', 'Corrupt 5% of what is read from it'],
      pool.survives > 0 && ['bad-sectors=5%', 'Make 5% of it unreadable'],
      ['delay=500ms', 'Delay it by 500 ms'],
    ].filter(Boolean)),
    pool.settings.drills !== 'on' && checkbox('Set drills=on, which all but a pull need', 'enable'),
    note(`The pool survives ${count(pool.survives, 'more failure')}. The fault is real and lasts until you end it. ` +
      'For a drill under verified load, run reo-drill.'),
  ],
  verb: 'Apply',
  act: (data) => runDrill(pool, member, data),
});
