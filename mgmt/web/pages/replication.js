// What is sent to other sites, and those sites.
import * as actions from '../actions/replication.js';
import { duration, phrase, sentence, size, withoutCommands } from '../format.js';
import { column, figures, list } from '../list.js';
import { OFTEN_MS, watch } from '../store.js';
import { action, badge, bar, card, h, heading, link, volumeLink } from '../widgets.js';

export const replicationSummary = ({ to, state, lag_seconds: lag }) =>
  [link(`to ${to}`, '#/replication'), `, ${duration(lag)} behind `, badge(state)];

const stateView = ({ state, offset, size_bytes: bytes, error, next }) => [
  badge(state),
  state === 'sending' && bar(offset / bytes, 'Sent'),
  error && h('small', { class: 'error' }, `${error}. ${sentence(withoutCommands(next ?? ''))}`),
];

const replicationsCard = () => card('Volumes', [], list({
  name: 'replications',
  items: watch('replications', 2 * OFTEN_MS)?.replications,
  empty: 'No volume is replicated.',
  key: (each) => each.volume,
  columns: [
    column('Volume', (each) => each.volume, (each) => volumeLink(each, each.volume)),
    column('To', (each) => `${each.to}/${each.replica}`),
    column('Schedule', (each) => each.every_seconds,
      (each) => phrase(`every ${duration(each.every_seconds)}`, each.keep && `keeps ${each.keep}`)),
    column('State', (each) => each.state, stateView),
    figures('Behind', (each) => each.lag_seconds, duration),
    figures('Last sent', (each) => each.last_sent_bytes, size),
  ],
  actions: (each) => [
    action('Send now', () => actions.sendNow(each)),
    action('Change', () => actions.changeReplication(each)),
    action('Stop', () => actions.stopReplication(each)),
  ],
}));

const remotesCard = (remotes) => card('Remotes', action('Add remote', actions.addRemote), list({
  name: 'remotes',
  items: remotes,
  empty: 'There is none. A remote is another REO server, which keeps the copies.',
  columns: [
    column('Name', (remote) => remote.name),
    column('URLs', (remote) => remote.urls.join(', ')),
    column('Trusts', (remote) => (remote.own_authority ? 'its own authority' : "the system's authorities")),
  ],
  actions: (remote) => [action('Change', () => actions.addRemote(remote)), action('Remove', () => actions.removeRemote(remote))],
}));

export function replicationPage() {
  const remotes = watch('remotes')?.remotes;
  return [
    heading('Replication', remotes?.length > 0 && action('Replicate', actions.replicate, 'primary')),
    replicationsCard(),
    remotesCard(remotes),
  ];
}
