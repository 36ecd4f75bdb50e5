// Choosing disks, and finding out what choosing them would destroy.
import { get, path, post } from './api.js';
import { checkbox, field, lines, more } from './fields.js';
import { count, phrase, size } from './format.js';
import { SELDOM_MS, redraw, watchAttempt } from './store.js';
import { h, note, quiet } from './widgets.js';

// Where to look stays as it was last typed in this tab.
const directory = () => sessionStorage.getItem('disk-directory') || '/dev';

const disksIn = (folder) => path`disks?directory=${folder}`;
const describe = (disk) => phrase(size(disk.size_bytes), disk.model, disk.serial, disk.rotational && 'rotating');

function lookIn(event) {
  sessionStorage.setItem('disk-directory', event.target.value.trim());
  redraw();
}

function lookOnEnter(event) {
  if (event.key !== 'Enter') return;
  event.preventDefault();
  lookIn(event);
}

// `offer` gives the control for one free disk.
function offered(offer) {
  const { value, error } = watchAttempt(disksIn(directory()), SELDOM_MS);
  const used = value?.items.filter((disk) => !disk.free) ?? [];
  const free = value?.items.filter((disk) => disk.free) ?? [];
  return h('fieldset', { key: 'disks' }, h('legend', {}, 'Free disks'),
    field('Look in', 'directory', { value: directory(), onChange: lookIn, onKeyDown: lookOnEnter }),
    h('div', { class: 'choices' }, free.map((disk) => offer([disk.location, ' ', quiet(describe(disk))], disk.location))),
    free.length === 0 && note(error?.message ?? (value ? 'This gateway has no free disk there.' : 'Looking…')),
    used.length > 0 && more(`${count(used.length, 'disk')} in use`, used.map((disk) => note(disk.used_by))));
}

const ELSEWHERE = 'An absolute path, or reo://HOST:PORT/DISK';

// values.all(name) then has both those ticked and those typed.
export const disksField = (name) => [
  offered((label, value) => checkbox(label, name, { value })),
  lines('Other disks, one a line', name, { hint: ELSEWHERE }),
];

// `spares` are members of the pool to offer as well. Read it with chosenDisk().
export const diskField = (spares = []) => [
  spares.length > 0 && h('fieldset', { key: 'spares' }, h('legend', {}, "The pool's spares"), spares.map((spare) =>
    checkbox([spare.location, ' ', quiet(size(spare.size_bytes))], 'offered', { type: 'radio', value: spare.location }))),
  offered((label, value) => checkbox(label, 'offered', { type: 'radio', value })),
  field('Or another disk', 'disk', { hint: ELSEWHERE }),
];

export function chosenDisk(values) {
  const location = values.text('disk') ?? values.text('offered');
  if (!location) throw new Error('Choose a disk');
  return location;
}

// Asks what a pool of only this disk would meet. That works for a node's disk too, and changes nothing.
const probe = (location, force) =>
  post('pools', { name: `probe-${Date.now()}`, code: 'raid0', members: [location], dry_run: true, force });

// A risk for each disk that holds something. Any other trouble with a disk is left for the real request to report.
export async function overwriteRisks(locations) {
  const risks = [];
  for (const location of locations) {
    const refusal = await probe(location, false).then(() => null, (error) => error);
    if (refusal?.code === 'needs_force') risks.push(`${refusal.message}. Overwrite it, and lose what it holds.`);
  }
  return risks;
}

// Undefined if the gateway does not list it, as for a node's disk.
export async function diskSize(location) {
  if (!location.startsWith('/')) return undefined;
  const listed = await get(disksIn(location.slice(0, location.lastIndexOf('/')) || '/')).catch(() => null);
  return listed?.items.find((disk) => disk.location === location)?.size_bytes;
}
