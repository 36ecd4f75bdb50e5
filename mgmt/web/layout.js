// A picture of the first stripes: a column for each member's share, and a cell for each page of a codeword.
import { h } from './widgets.js';

const WIDTH = 480;
const HEIGHT = 168;
const ROWS_MAX = 32;
const LABEL_HEIGHT_MIN = 13;

const isParity = (code, page) => Object.hasOwn(code.parity, page) || Object.hasOwn(code.parity, `${page}.0`);

function cell(code, page, x, y, width, height) {
  const labelled = height >= LABEL_HEIGHT_MIN && width > 8 * page.length;
  return h('g', { class: isParity(code, page) ? 'parity' : 'data' }, h('title', {}, page),
    h('rect', { x, y, width: width - 3, height: height - 1, rx: 2 }),
    labelled && h('text', { x: x + (width - 3) / 2, y: y + height / 2 }, page));
}

function picture(code) {
  const stripes = code.stripes.slice(0, Math.max(1, Math.min(8, Math.floor(ROWS_MAX / code.height))));
  const width = WIDTH / code.width;
  const stripeHeight = HEIGHT / stripes.length;
  const height = (stripeHeight - 2) / code.height;
  return h('svg', { class: 'stripes', viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: 'img', 'aria-label': 'Stripe layout' },
    stripes.map((columns, stripe) => columns.map((column, member) => code.columns[column - 1].map((page, line) =>
      cell(code, page, member * width, stripe * stripeHeight + line * height, width, height)))));
}

export const layoutPicture = (code) => h('figure', {}, picture(code),
  h('figcaption', {}, h('span', { class: 'key data' }, 'data'), h('span', { class: 'key parity' }, 'parity'),
    h('span', { class: 'quiet end' }, 'members across, stripes down')));
