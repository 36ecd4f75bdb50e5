// Remotes, and the replications that send to them.
import { patch, path, post, remove, volumeRoute } from '../api.js';
import { ask } from '../dialog.js';
import { choice, columns, field, lines, more, required, secret } from '../fields.js';
import { fullName } from '../format.js';
import { openPools, watch } from '../store.js';
import { link, note, warning } from '../widgets.js';

const replicationRoute = (replication) => `${volumeRoute(replication)}/replication`;

// With `remote`, it gives that one other addresses or another token.
export const addRemote = (remote) => ask({
  title: remote ? `Change the remote ${remote.name}` : 'Add a remote',
  body: () => [
    !remote && required('Name', 'name'),
    lines("Its gateways' URLs, one a line", 'urls',
      { value: remote?.urls, required: true, placeholder: 'https://paris.example.org:7360' }),
    secret('Token', 'remote-token', { required: true, hint: 'Create one there, with the role receive.' }),
    lines("Its certificates' authority, in PEM form", 'ca',
      { required: remote?.own_authority, hint: "Without this, the system's authorities are trusted." }),
  ],
  verb: remote ? 'Save' : 'Add remote',
  act: (values) => post('remotes', {
    name: remote?.name ?? values.text('name'), urls: values.all('urls'), token: values.text('remote-token'),
    ca: values.text('ca') && `${values.text('ca')}\n`, force: Boolean(remote),
  }),
  done: ({ name }) => `The remote ${name} is saved.`,
});

export const removeRemote = ({ name }) => ask({
  title: `Remove the remote ${name}`,
  danger: true,
  body: () => warning('Its address and its token are forgotten. The replicas there stay.'),
  verb: 'Remove remote',
  act: () => remove(path`remotes/${name}`),
  done: `The remote ${name} is removed.`,
});

const scheduleFields = ({ every_seconds: seconds, keep, bandwidth }) => [
  columns(required('Every', 'every', { value: seconds ? `${seconds}s` : '5m' }),
    field('Most bytes a second', 'bandwidth', { value: bandwidth || '', placeholder: 'no limit' })),
  field('Snapshots to keep there', 'keep',
    { value: keep, hint: 'Besides the newest. 1h:24,1d:30 keeps 24 hourly and 30 daily ones.' }),
];

const scheduleArguments = (values) =>
  ({ every: values.text('every'), keep: values.text('keep') ?? '', bandwidth: values.text('bandwidth') ?? 0 });

// `volume` is filled in beforehand, if it is given.
export const replicate = (volume) => ask({
  title: 'Replicate to another site',
  body() {
    const remotes = watch('remotes')?.remotes.map(({ name }) => name);
    return [
      remotes?.length === 0 && warning('There is no remote yet. Add one under ', link('Replication', '#/replication'), ' first.'),
      choice('Pool', 'pool', openPools().map(({ name }) => name), { value: volume?.pool }),
      lines('Volumes, one a line', 'volumes',
        { value: volume && [volume.name], required: true, hint: 'They arrive as of one instant.' }),
      columns(choice('To the remote', 'remote', remotes ?? []), required('Into its pool', 'remote-pool')),
      scheduleFields({}),
      more('Under another name', field("The replica's name", 'as', { hint: 'For a single volume' })),
    ];
  },
  verb: 'Replicate',
  act: (values) => post(path`pools/${values.text('pool')}/replications`, {
    volumes: values.all('volumes'), to: `${values.text('remote') ?? ''}:${values.text('remote-pool')}`, as: values.text('as'),
    ...scheduleArguments(values),
  }),
  done: 'The first copy is on its way.',
});

export const changeReplication = (replication) => ask({
  title: `Replication of ${replication.volume}`,
  body: () => [scheduleFields(replication), note('This holds for all the volumes that go with it.')],
  verb: 'Save',
  act: (values) => patch(replicationRoute(replication), scheduleArguments(values)),
  done: 'The replication is changed.',
});

export const sendNow = (replication) => ask({
  title: `Send ${replication.volume} now`,
  body: () => note(`Takes a snapshot, and sends what has changed to ${replication.to}.`),
  verb: 'Send now',
  act: () => post(`${replicationRoute(replication)}/run`),
  done: 'It is being sent.',
});

export const stopReplication = (replication) => ask({
  title: `Stop replicating ${replication.volume}`,
  danger: true,
  body: () => warning(`The replica in ${replication.to} stays, but gets nothing that is written from now on.`),
  verb: 'Stop replicating',
  act: () => remove(replicationRoute(replication)),
  done: `${replication.volume} is no longer replicated.`,
});

export const acceptSender = (volume) => ask({
  title: `Let another site send into ${fullName(volume)}`,
  danger: true,
  body: () => [
    warning('Its own replication ends, and once that site sends, it becomes a read-only replica. ',
      'What only it holds is kept as a snapshot. Log its hosts out first.'),
    choice('The token that the site sends with', 'sender',
      watch('tokens')?.tokens.filter(({ role }) => role === 'receive').map(({ name }) => name) ?? []),
  ],
  verb: 'Accept sender',
  act: (values) => post(path`pools/${volume.pool}/replicas/accept`, { volumes: [volume.name], token: values.text('sender') }),
  done: 'That site may send now.',
});
