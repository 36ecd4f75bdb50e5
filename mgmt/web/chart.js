// The history of a load, which the pool's owner keeps: requests, throughput and latency.
import { path } from './api.js';
import { latency, number, rate } from './format.js';
import { redraw, watch } from './store.js';
import { card, h, note, quiet } from './widgets.js';

// Each field is in a point twice: after `read_` and after `write_`.
const MEASURES = [
  { title: 'Requests a second', field: 'iops', format: number },
  { title: 'Throughput', field: 'bytes_per_second', format: rate },
  { title: 'Mean latency', field: 'latency_ns', format: latency },
];
const SIDES = ['read', 'write'];
const CLOCK = new Intl.DateTimeFormat(undefined, { timeStyle: 'short' });
const DAY_AND_CLOCK = new Intl.DateTimeFormat(undefined, { weekday: 'short', hour: 'numeric', minute: '2-digit' });

let span = 'hour';

// A point is the mean of its step, so it is drawn as a level stretch. The picture is one unit high.
function steps(values, peak) {
  const height = (value) => (1 - value / (peak || 1)).toFixed(3);
  return `M0 ${height(values[0])}${values.map((value, step) => `V${height(value)}H${step + 1}`).join('')}`;
}

function chart({ title, field, format }, { points, end, step_seconds: step }) {
  const series = SIDES.map((side) => ({ side, values: points.map((point) => point[`${side}_${field}`]) }));
  const peak = Math.max(...series.flatMap(({ values }) => values));
  const clock = (seconds) => (span === 'day' ? DAY_AND_CLOCK : CLOCK).format(seconds * 1000);
  return h('figure', { class: 'chart' },
    h('figcaption', {}, h('strong', {}, title), h('span', { class: 'quiet end' }, `peak ${format(peak)}`)),
    h('svg', { viewBox: `0 0 ${points.length} 1`, preserveAspectRatio: 'none', role: 'img', 'aria-label': title },
      series.map(({ side, values }) => h('g', { class: side },
        h('path', { class: 'area', d: `${steps(values, peak)}V1H0Z` }), h('path', { class: 'line', d: steps(values, peak) })))),
    h('div', { class: 'axis' }, quiet(clock(end - step * points.length)), quiet(clock(end))),
    h('div', { class: 'legend' },
      series.map(({ side, values }) => h('span', { class: `key ${side}` }, `${side} ${format(values.at(-1))}`))));
}

function spanButton(label, own) {
  const choose = () => {
    span = own;
    redraw();
  };
  return h('button', { type: 'button', 'aria-pressed': String(span === own), onClick: choose }, label);
}

// `kind` and `name` are as in the API's list of loads.
export function historyCard(title, pool, kind = 'pool', name = pool) {
  const history = watch(path`pools/${pool}/load?kind=${kind}&name=${name}&span=${span}`);
  return card(title, [spanButton('Hour', 'hour'), spanButton('Day', 'day')],
    history?.points.length > 0 ? h('div', { class: 'charts' }, MEASURES.map((measure) => chart(measure, history)))
      : note(history ? 'It has had no load since this gateway took the pool.' : 'Loading…'));
}
