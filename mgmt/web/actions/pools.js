// Making, importing, changing and ending pools.
import { patch, path, poolRoute, post, remove } from '../api.js';
import { ask } from '../dialog.js';
import { disksField, overwriteRisks } from '../disks.js';
import { changedSettings, checkbox, field, lines, more, required, settingFields, typedName } from '../fields.js';
import { count, size } from '../format.js';
import { connectedView, sessionsOfPool } from '../sessions.js';
import { isOpen } from '../store.js';
import { button, buttons, go, h, note, poolAddress, quiet, warning } from '../widgets.js';
import { keyArguments, keyFields } from './keys.js';
import { comparison, domainRisk, shapeArguments, shapeFields } from './shape.js';

const poolArguments = (values) => ({
  name: values.text('name'),
  members: values.all('members'),
  fast: values.all('fast'),
  spares: values.all('spares'),
  ...shapeArguments(values),
});

async function previewPool(values) {
  const wanted = poolArguments(values);
  if (values.has('encrypt') && !(await keyArguments(values)).encryption_key) throw new Error('Give a passphrase or a key file');
  const { preview, choices = [] } = await post('pools', { ...wanted, dry_run: true, force: true });
  const others = choices.filter((other) => other.layout !== preview.layout);
  return {
    preview,
    view: [
      comparison([wanted.code ? 'Chosen' : 'Advised', preview], ...others.map((other) => [`Code ${other.code}`, other])),
      others.length > 0 && note('For another than the advised one, type its code above.'),
      preview.unused && warning(`${size(preview.unused.bytes)} of the members would add nothing to the capacity.`),
    ],
    risks: [...await overwriteRisks([...wanted.members, ...wanted.fast, ...wanted.spares]), domainRisk(preview)],
  };
}

export function createPool() {
  let advised;
  ask({
    title: 'Create a pool',
    body: (values) => [
      required('Name', 'name'),
      disksField('members'),
      shapeFields({ code: 'advised' }),
      more('Spares and fast members', lines('Spares, one a line', 'spares'),
        lines('Fast members, one a line', 'fast', { hint: 'For the log, the metadata and fast classes' })),
      checkbox('Encrypt it', 'encrypt'),
      values.has('encrypt') &&
        [warning('Keep a copy of the key: nobody can read the pool without it.'), keyFields({ isNew: true })],
    ],
    async review(values) {
      const outcome = await previewPool(values);
      advised = { code: outcome.preview.code, width: outcome.preview.width };
      return outcome;
    },
    verb: 'Create pool',
    forcible: true,
    act: async (values, force) =>
      post('pools', { ...poolArguments(values), ...(values.text('code') ? {} : advised), ...await keyArguments(values), force }),
    done: ({ pool }) => `The pool ${pool.name} is ready for volumes.`,
  });
}

// `found` is a pool that a scan has found, or one that is known here but cannot find its members.
export const importPool = (found, places = []) => ask({
  title: `Import ${found.name}`,
  body: () => [
    found.state === 'unreleased' && warning('Its last machine has not released it. Make sure that that one is off.'),
    lines('Its members, or their directories, one a line', 'members', { value: places, rows: 4 }),
    field('Under another name', 'as', { placeholder: found.name }),
    checkbox('Read-only: write nothing to any member', 'read-only'),
    more('Its key, if it is encrypted', keyFields({ isNew: false })),
  ],
  verb: 'Import',
  forcible: true,
  act: async (values, force) => post(path`pools/${places.length > 0 ? found.id : found.name}/import`, {
    members: values.all('members'), as: values.text('as'), read_only: values.has('read-only'), ...await keyArguments(values),
    force,
  }),
  done: (pool) => `${pool.name} is imported.`,
});

const foundView = (found) => h('div', { class: 'problem note' },
  h('p', {}, found.name, quiet(`${found.members.length} of ${count(found.member_count, 'member')} found, ${found.state}`)),
  found.state !== 'imported' && buttons(button('Import', () => importPool(found, found.members))));

export const scan = () => ask({
  title: 'Look for pools to import',
  body: () => field('Directory', 'directory', { placeholder: '/dev, and wherever members were seen before' }),
  verb: 'Look',
  act: (values) => post('scan', { directory: values.text('directory') }),
  reveal: ({ items }) => (items.length > 0 ? items.map(foundView) : note('No pool was found.')),
});

export const scrub = (pool) => ask({
  title: `Scrub ${pool.name}`,
  body: () => note('Reads everything in the background, checks it, and repairs what it can.'),
  verb: 'Scrub',
  act: () => post(`${poolRoute(pool)}/scrub`),
  done: 'The scrub has started.',
});

export const trim = (pool) => ask({
  title: `Trim ${pool.name}`,
  body: () => note('Discards all free room on the members, so that SSDs, sparse files and thin devices get it back.'),
  verb: 'Trim',
  act: () => post(`${poolRoute(pool)}/trim`),
  done: 'The trim has started.',
});

export const upgrade = (pool) => ask({
  title: `Upgrade ${pool.name}`,
  danger: true,
  body: () => [
    warning('This is one way: from now on, earlier releases of REO refuse the pool.'),
    note('A job reads and checks all the data. Initiators keep working.'),
  ],
  verb: 'Upgrade',
  act: () => post(`${poolRoute(pool)}/upgrade`),
  done: 'The upgrade has started.',
});

export const renamePool = (pool) => ask({
  title: `Rename ${pool.name}`,
  body: () => [required('New name', 'name', { value: pool.name }), note('Exports keep their URLs.')],
  verb: 'Rename',
  async act(values) {
    const renamed = await post(`${poolRoute(pool)}/rename`, { name: values.text('name') });
    go(poolAddress(renamed.name));
    return renamed;
  },
  done: (renamed) => `${pool.name} is now ${renamed.name}.`,
});

// `settings` are some of the pool's, and `about` describes them as settingFields() takes it.
export const changeSettings = (pool, title, settings, about) => ask({
  title: `${title} of ${pool.name}`,
  body: () => settingFields(settings, about),
  verb: 'Save',
  forcible: true,
  async act(values, force) {
    const changed = changedSettings(settings, values);
    return Object.keys(changed).length > 0 ? patch(poolRoute(pool), { settings: changed, force }) : null;
  },
  done: (reply) => (reply ? 'The settings are saved.' : 'Nothing was changed.'),
});

function leavePage(reply) {
  go('#/pools');
  return reply;
}

export const release = (pool) => ask({
  title: `Release ${pool.name}`,
  danger: true,
  body: () => [
    warning('This server stops serving the pool and forgets it. The data stays on the members, for an import here or elsewhere.'),
    connectedView(sessionsOfPool(pool.name), 'They lose their disks.'),
  ],
  verb: 'Release',
  forcible: true,
  act: (values, force) => post(`${poolRoute(pool)}/release`, { force }).then(leavePage),
  done: `${pool.name} is released.`,
});

export const destroy = (pool) => ask({
  title: `Destroy ${pool.name}`,
  danger: true,
  body: () => [
    warning(isOpen(pool)
      ? `This loses ${count(pool.volumes, 'volume')} with all snapshots, ${size(pool.used_bytes)} in all. It cannot be undone.`
      : 'The pool is not open, so it is only forgotten. But should it open before you confirm, all its data is lost.'),
    connectedView(sessionsOfPool(pool.name), 'Log them out first.'),
    typedName(pool.name),
  ],
  verb: 'Destroy pool',
  act: () => remove(poolRoute(pool)).then(leavePage),
  done: (reply) => `${pool.name} is ${reply.was_open ? 'destroyed' : 'forgotten'}.`,
});
