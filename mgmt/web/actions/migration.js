// Changing a layout or the members under it, and making and deleting classes.
import { path, poolRoute, post, remove } from '../api.js';
import { ask } from '../dialog.js';
import { disksField, overwriteRisks } from '../disks.js';
import { checkbox, choice, more, required } from '../fields.js';
import { count, duration, size } from '../format.js';
import { h, note } from '../widgets.js';
import { comparison, domainRisk, shapeArguments, shapeFields } from './shape.js';

const requestMigration = (pool, className, values, options) => post(`${poolRoute(pool)}/migrate`,
  { class: className, ...shapeArguments(values), add: values.all('add'), remove: values.all('remove'), ...options });

// What a pool that is degraded survives now says nothing about its code, so the code is asked.
async function toleranceOf({ code, width, survives }) {
  const shown = await post('codes/show', { code, width }).catch(() => null); // a code from a file has no such name
  return shown?.tolerance ?? survives;
}

async function safetyRisks(pool, present, preview, values) {
  const tolerance = await toleranceOf(present);
  const hot = pool.classes?.find((each) => each.hot && each !== present);
  const changesMembers = values.all('add').length + values.all('remove').length > 0;
  const staying = pool.members.filter((member) => member.state === 'leaving' && !values.all('remove').includes(member.id));
  return [
    preview.survives < tolerance &&
      `Accept less redundancy: it will survive ${count(preview.survives, 'failure')} instead of ${tolerance}.`,
    domainRisk(preview),
    hot && hot.survives >= tolerance && hot.survives < preview.survives &&
      `Accept that hot data, in the class ${hot.name}, survives only ${count(hot.survives, 'failure')}.`,
    ...(changesMembers ? staying.map((member) => `Call off the removal of ${member.location}.`) : []),
  ];
}

async function reviewMigration(pool, present, className, values) {
  const { preview } = await requestMigration(pool, className, values, { dry_run: true, force: true });
  const now = { capacity_bytes: present.used_bytes + present.free_bytes, ...present };
  return {
    view: [comparison(['Now', now], ['Afterwards', preview]),
      h('p', {}, `Moves ${size(preview.move_bytes)} in about ${duration(preview.seconds)}, while initiators keep working.`)],
    risks: [...await safetyRisks(pool, present, preview, values), ...await overwriteRisks(values.all('add'))],
  };
}

// Of the pool's own layout, or of `ofClass`. `width` and `leaving`, a member, are filled in beforehand.
export function migrate(pool, { ofClass, width, leaving } = {}) {
  const present = ofClass ?? pool;
  const removable = pool.members.filter((member) => !member.spare);
  ask({
    title: leaving ? `Remove a member from ${pool.name}` : `Migrate ${pool.name}${ofClass ? `/${ofClass.name}` : ''}`,
    body: () => [
      note(leaving ? 'A migration moves its data to the others. It stays in service until that is done.'
        : 'This moves the data to another layout or to other members, while it stays in service.'),
      shapeFields(present, { width }),
      more('Members to add', disksField('add')),
      h('details', { key: 'remove', open: Boolean(leaving) }, h('summary', {}, 'Members to remove'),
        removable.map(({ location, id }) => checkbox(location, 'remove', { value: id, checked: id === leaving?.id }))),
    ],
    review: (values) => reviewMigration(pool, present, ofClass?.name, values),
    verb: 'Start migration',
    forcible: true,
    act: (values, force) => requestMigration(pool, ofClass?.name, values, { force }),
    done: ({ job }) => (job ? 'The migration has started.' : 'There was nothing to move.'),
  });
}

const requestClass = (pool, values, options) => post(`${poolRoute(pool)}/classes`,
  { name: values.text('name'), tier: values.text('tier'), ...shapeArguments(values), ...options });

export const createClass = (pool) => ask({
  title: `Create a class in ${pool.name}`,
  body: () =>
    [required('Name', 'name'), shapeFields({}, { needsCode: true }), choice('On which members', 'tier', ['bulk', 'fast'])],
  async review(values) {
    const { preview } = await requestClass(pool, values, { dry_run: true, force: true });
    return { view: comparison([values.text('name'), preview]), risks: [domainRisk(preview)] };
  },
  verb: 'Create class',
  forcible: true,
  act: (values, force) => requestClass(pool, values, { force }),
  done: 'The class is created.',
});

export const deleteClass = (pool, { name }) => ask({
  title: `Delete the class ${name}`,
  danger: true,
  body: () => note('No data is lost: this is refused while a volume names the class or has data in it.'),
  verb: 'Delete class',
  act: () => remove(path`pools/${pool.name}/classes/${name}`),
  done: `The class ${name} is deleted.`,
});
