// A pool's settings, and what ends or renames it.
import { rekey, unlock } from '../actions/keys.js';
import { changeSettings, destroy, release, renamePool } from '../actions/pools.js';
import { rate } from '../format.js';
import { isOpen } from '../store.js';
import { action, buttons, card, facts, h } from '../widgets.js';

const RATE = 'Bytes a second, such as 200M; 0 is no limit';
const ON_OFF = ['on', 'off'];

// By group, and in it by key: the label, a hint, and the values if they are few.
const groups = (pool) => ({
  'Care': {
    'warn-at': ['Warn at this % of use'],
    'scrub-every': ['Scrub every', 'Such as 30d, or off'],
    'scrub-max': ['Fastest scrub', RATE],
    'migrate-max': ['Fastest migration', RATE],
    'fair-share': ['Fair share', 'A flood on one volume leaves the others usable', ON_OFF],
    'trim': ['Discard freed room', 'In the background', ON_OFF],
    'drills': ['Drills', 'Whether faults may be injected', ON_OFF],
  },
  'Rebuilds': {
    'rebuild-delay': ['Wait for an absent member', 'Before it is rebuilt elsewhere, such as 5m'],
    'rebuild-min': ['Slowest rebuild', 'It gives way to initiators down to this many bytes a second'],
    'rebuild-max': ['Fastest rebuild', RATE],
    'rebuild-order': ['Order', 'popular rebuilds first what is being read', ['popular', 'sequential']],
  },
  'Placement': {
    'hot-class': ['Hot class', 'For volumes of the class auto',
      ['off', ...(pool.classes ?? []).slice(1).map(({ name }) => name)]],
    'log-copies': ['Copies of the log', 'auto, or a number. Fewer make the newest writes less safe'],
    'remap': ['Remap small writes', 'off overwrites them in place, which costs more', ON_OFF],
    'fold': ['Fold scattered pages', 'auto does so on members that seek', ['auto', ...ON_OFF]],
    'clean-reserve': ['% of free room in one piece', 'Cleaning keeps it so, for large writes'],
  },
  'Partial parity': {
    'spp': ['Partial parity', 'Shortens a rebuild, on one, two or three idle spares', ['off', 'half', 'third', 'fourth']],
    'spp-coverage': ['Coverage', '', ['diagonal', 'vertical']],
    'spp-update': ['Updates', 'idle waits until the pool is quiet', ['sync', 'idle']],
    'spp-level': ['Level', 'free-space needs no spare', ['fixed', 'cold', 'free-space']],
  },
  'Planning': {
    'optimizer': ['Search', '', ['auto', 'gradient', 'baseline', 'exhaustive']],
    'optimizer-objective': ['Objective', '', ['io', 'xor']],
    'optimizer-window': ['Window', 'How many neighbouring dirty pages are written together'],
  },
});

const BYTE_RATES = ['scrub-max', 'migrate-max', 'rebuild-min', 'rebuild-max', 'bandwidth-max'];

function shownValue(key, value) {
  if (key.endsWith('-max') && value === '0') return 'no limit';
  const [, amount, unit] = /^(\d+)([KMGT]?)$/.exec(value) ?? [];
  if (amount && BYTE_RATES.includes(key)) return rate(amount * 1024 ** ['', 'K', 'M', 'G', 'T'].indexOf(unit));
  return value || 'none';
}

// `about` is as settingFields() takes it.
export const settingFacts = (settings, about) =>
  facts(...Object.entries(settings).map(([key, value]) => [about[key]?.[0] ?? key, shownValue(key, value)]));

function groupCard(pool, title, keys, about) {
  const settings = Object.fromEntries(keys.filter((key) => key in pool.settings).map((key) => [key, pool.settings[key]]));
  return Object.keys(settings).length > 0 &&
    card(title, action('Change', () => changeSettings(pool, title, settings, about)), settingFacts(settings, about));
}

const identityCard = (pool) => card('This pool', [],
  facts(['Id', pool.id], ['Owner', pool.owner], ['Features', pool.features?.join(', ')], ['Key file', pool.key_file]),
  buttons(
    action('Rename', () => renamePool(pool)),
    pool.state === 'locked' && action('Unlock', () => unlock(pool)),
    pool.encrypted && isOpen(pool) && action('Change key', () => rekey(pool)),
    action('Release', () => release(pool), 'danger'),
    action('Destroy', () => destroy(pool), 'danger')));

export function settingsTab(pool) {
  const known = Object.entries(groups(pool));
  // The pool's owner may be of a later release.
  const others = Object.keys(pool.settings).filter((key) => !known.some(([, about]) => key in about));
  return h('div', { class: 'cards' },
    known.map(([title, about]) => groupCard(pool, title, Object.keys(about), about)),
    groupCard(pool, 'Others', others, {}),
    identityCard(pool));
}
