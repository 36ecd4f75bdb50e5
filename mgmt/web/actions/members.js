// Adding, replacing and drilling members.
import { patch, path, poolRoute, post, remove } from '../api.js';
import { ask } from '../dialog.js';
import { chosenDisk, diskField, diskSize, overwriteRisks } from '../disks.js';
import { checkbox, choice, field } from '../fields.js';
import { count, size } from '../format.js';
import { connectedView, sessionsOfPool } from '../sessions.js';
import { isOpen, poolNamed } from '../store.js';
import { note, warning } from '../widgets.js';

const memberRoute = (pool, member) => path`pools/${pool.name}/members/${member.id}`;

export const isOut = (member) => ['absent', 'pulled', 'failed'].includes(member.state);
export const hasFault = (member) => member.faults !== 'none' && member.faults !== '';
export const errorCount = ({ errors }) => errors.read + errors.write + errors.checksum;

export const addMember = (pool, { spare, fast } = {}) => ask({
  title: `Add a ${spare ? 'spare' : 'member'} to ${pool.name}`,
  body: () => [
    note(spare ? 'The pool rebuilds onto it by itself when a member stays away.'
      : 'This moves nothing: the disk is used for new data. To spread all data over it, migrate instead.'),
    diskField(),
    checkbox('It is fast: for the log, the metadata and fast classes', 'fast', { checked: fast }),
    !spare && checkbox('Make every stripe one member wider, in place', 'widen'),
  ],
  verb: spare ? 'Add spare' : 'Add member',
  forcible: true,
  act: (values, force) => post(`${poolRoute(pool)}/${spare ? 'spares' : 'members'}`,
    { location: chosenDisk(values), fast: values.has('fast'), widen: values.has('widen') || undefined, force }),
  done: `The ${spare ? 'spare' : 'member'} is added.`,
});

export const removeSpare = (pool, member) => ask({
  title: `Remove the spare ${member.location}`,
  body: () => note('No data is lost, but the pool can no longer rebuild onto it.'),
  verb: 'Remove spare',
  act: () => remove(path`pools/${pool.name}/spares/${member.id}`),
  done: 'The spare is removed.',
});

// An unforced request is refused with the exact loss of capacity, which then becomes the risk to tick. A forced one is
// not, so where another risk forces it, the loss has to be named here.
async function reviewReplacement(pool, member, location) {
  const spare = pool.members.find((each) => each.spare && each.location === location);
  const bytes = spare?.size_bytes ?? await diskSize(location);
  const sizes = bytes < member.size_bytes &&
    `${location} has ${size(bytes)}, and ${member.location} has ${size(member.size_bytes)}`;
  const risks = spare ? [] : await overwriteRisks([location]);
  if (!isOpen(pool)) risks.push('Give up, for good, the data that only absent members hold.');
  const forced = risks.length > 0;
  if (forced && sizes) risks.push(`Accept a lower capacity: ${sizes}.`);
  if (forced && bytes === undefined) risks.push(`Accept a lower capacity if it has less than ${size(member.size_bytes)}.`);
  return {
    view: [
      note(`${location} takes over in the background. If the old disk works, it stays in service until then.`),
      !forced && sizes && warning(`It is smaller: ${sizes}. If that lowers the capacity, you are asked again, with the figures.`),
    ],
    risks,
  };
}

export const replace = (pool, member) => ask({
  title: `Replace ${member.location}`,
  body: () => diskField(pool.members.filter((each) => each.state === 'spare')),
  review: (values) => reviewReplacement(pool, member, chosenDisk(values)),
  verb: 'Replace',
  forcible: true,
  act: (values, force) => post(`${memberRoute(pool, member)}/replace`, { with: chosenDisk(values), force }),
  done: 'The replacement has started.',
});

export const insert = (pool, member) => ask({
  title: `Insert ${member.location}`,
  body: () => [
    note('It returns to service and catches up on what it missed.'),
    field('Where it is now, if it has moved', 'location', { placeholder: member.location }),
  ],
  verb: 'Insert',
  forcible: true,
  act: (values, force) => post(path`pools/${pool.name}/members/${values.text('location') ?? member.id}/insert`, { force }),
  done: 'The member is back.',
});

export const grow = (pool, member) => ask({
  title: `Grow ${member.location}`,
  body: () => note(`The pool uses ${size(member.size_bytes)} of it. Enlarge its file, partition or volume first.`),
  verb: 'Use the new room',
  act: () => post(`${memberRoute(pool, member)}/grow`),
  done: (grown) => `The capacity of ${pool.name} is ${size(grown.capacity_bytes)}.`,
});

export const clearErrors = (pool, member) => ask({
  title: `Clear the errors of ${member.location}`,
  body: () => note(`This forgets ${count(errorCount(member), 'error')}. Scrub first, so that what they left behind is repaired.`),
  verb: 'Clear errors',
  act: () => post(`${memberRoute(pool, member)}/clear`),
  done: 'The error counts are cleared.',
});

export const setDomain = (pool, member) => ask({
  title: `Failure domain of ${member.location}`,
  body: () =>
    field('Domain', 'domain', { value: member.domain, hint: 'Members that fail together, as in one shelf, share a name.' }),
  verb: 'Save',
  act: (values) => patch(memberRoute(pool, member), { domain: values.text('domain') ?? '' }),
  done: 'The domain is set.',
});

export const endFault = (pool, member) => ask({
  title: `End the fault on ${member.location}`,
  body: () => note('Scrub the pool afterwards, to repair whatever the fault left behind.'),
  verb: 'End fault',
  act: () => post(`${memberRoute(pool, member)}/fault`, { fault: 'none' }),
  done: 'The fault has ended.',
});

async function runDrill(pool, member, values, force) {
  const fault = values.text('fault');
  if (fault === 'pull') return post(`${memberRoute(pool, member)}/pull`, { force });
  if (values.has('enable')) await patch(poolRoute(pool), { settings: { drills: 'on' } });
  return post(`${memberRoute(pool, member)}/fault`, { fault });
}

// `survives` does not count injected faults, so they need a warning of their own.
function drillForm(pool, member, values) {
  const faulty = pool.members.filter((other) => other.id !== member.id && hasFault(other));
  const injects = values.has('fault') && values.text('fault') !== 'pull';
  return [
    choice('Fault', 'fault', [
      ['pull', 'Pull it, as if unplugged'],
      pool.survives > 0 && ['corruption=5%', 'Corrupt 5% of what is read from it'],
      pool.survives > 0 && ['bad-sectors=5%', 'Make 5% of it unreadable'],
      ['delay=500ms', 'Delay it by 500 ms'],
    ]),
    injects && pool.settings.drills !== 'on' && checkbox('Allow injected faults in this pool', 'enable', { required: true }),
    note(`The pool survives ${count(pool.survives, 'more failure')}. The fault is real, and lasts until you end it.`),
    !injects && pool.survives === 1 && warning('Without this member, the pool may have no redundancy left.'),
    faulty.map((other) => warning(`${other.location} already has an injected fault: ${other.faults}.`)),
    faulty.length > 0 &&
      checkbox('Go ahead, although several faults together can make data unreadable', 'several', { required: true }),
    pool.survives <= faulty.length && connectedView(sessionsOfPool(pool.name), 'They may get errors.'),
  ];
}

export const drill = (pool, member) => ask({
  title: `Drill on ${member.location}`,
  body: (values) => drillForm(poolNamed(pool.name) ?? pool, member, values),
  verb: 'Apply',
  forcible: true,
  act: (values, force) => runDrill(pool, member, values, force),
  done: 'The drill is on.',
});
