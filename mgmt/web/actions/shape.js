// A code with its width and strip, as a pool, a class and a migration take them, and the preview of the outcome.
import { columns, field } from '../fields.js';
import { size, survival } from '../format.js';
import { SELDOM_MS, watch } from '../store.js';
import { h } from '../widgets.js';

// `usual` says what holds where a field is left empty.
export const shapeFields = (usual, { width, needsCode } = {}) => columns(
  field('Code', 'code',
    { suggestions: watch('codes', SELDOM_MS)?.items.map(({ name }) => name) ?? [], placeholder: usual.code,
      required: needsCode }),
  field('Width', 'width', { type: 'number', min: 1, placeholder: 'all', value: width }),
  field('Strip', 'strip', { placeholder: usual.strip_bytes ? size(usual.strip_bytes) : 'default' }));

export const shapeArguments = (values) =>
  ({ code: values.text('code'), width: values.number('width'), strip: values.text('strip') });

// sides: [title, a pool or a preview] each.
export const comparison = (...sides) => h('table', { class: 'comparison' },
  h('thead', {}, h('tr', {}, ['', 'Layout', 'Capacity', 'Survives'].map((title) => h('th', {}, title)))),
  h('tbody', {}, sides.map(([title, side]) => h('tr', {}, h('th', {}, title),
    [side.layout, size(side.capacity_bytes), survival(side)].map((text) => h('td', {}, text))))));

export const domainRisk = (preview) => preview.survives > 0 && preview.survives_domains === 0 &&
  'Accept that it does not survive the loss of one failure domain, such as a node.';
