// Live IOPS and latency, from the differences between the pool's counters at each refresh.
import { h, svg } from './dom.js';
import { latency, size } from './format.js';

const POINTS = 120;
const WIDTH = 480;
const HEIGHT = 64;
const histories = new Map(); // by pool id

export function recordActivity(pool) {
  let history = histories.get(pool.id);
  const now = performance.now() / 1000;
  // The counters start again when the pool is reopened.
  if (!history || pool.io.reads < history.io.reads || pool.io.writes < history.io.writes) {
    history = { points: [] };
  } else {
    const grown = (key) => pool.io[key] - history.io[key];
    const side = (name) => ({
      iops: grown(`${name}s`) / (now - history.time),
      latency: grown(`${name}_ns`) / (grown(`${name}s`) || 1),
    });
    const bandwidth = (grown('read_bytes') + grown('written_bytes')) / (now - history.time);
    history.points = [...history.points.slice(1 - POINTS), { read: side('read'), write: side('write'), bandwidth }];
  }
  histories.set(pool.id, { ...history, io: pool.io, time: now });
}

function chart(title, points, key, describe) {
  const peak = Math.max(0, ...points.flatMap((point) => [point.read[key], point.write[key]]));
  const place = (side) => (point, index) =>
    `${WIDTH * (POINTS - points.length + index) / (POINTS - 1)},${(HEIGHT - 2) * (1 - point[side][key] / (peak || 1)) + 1}`;
  const sides = ['read', 'write'];
  return h('figure', {},
    h('figcaption', {}, h('strong', {}, title),
      sides.map((side) => h('span', { class: `key ${side}` }, `${side} ${describe(points.at(-1)?.[side][key] ?? 0)}`)),
      h('span', { class: 'quiet end' }, `peak ${describe(peak)}`)),
    svg('svg', { class: 'chart', viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: 'none', 'aria-hidden': 'true' },
      sides.map((side) => svg('polyline', { class: side, points: points.map(place(side)).join(' ') }))));
}

export function activityView(pool) {
  const { points } = histories.get(pool.id);
  return [
    h('h2', {}, 'Activity', h('span', { class: 'quiet' }, `${size(points.at(-1)?.bandwidth ?? 0)}/s`)),
    chart('IOPS', points, 'iops', (iops) => Math.round(iops).toLocaleString()),
    chart('Mean latency', points, 'latency', latency),
  ];
}
