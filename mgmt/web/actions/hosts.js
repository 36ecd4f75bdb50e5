// Hosts: initiators' names with their own CHAP secrets, for targets to allow.
import { path, post, remove } from '../api.js';
import { ask } from '../dialog.js';
import { columns, field, lines, more, required, secret } from '../fields.js';
import { allSessions, connectedView } from '../sessions.js';
import { watch } from '../store.js';
import { warning } from '../widgets.js';

export const allHosts = () => watch('hosts')?.hosts;

function sessionsOfHost(host) {
  const names = host.initiators.map((name) => name.toLowerCase());
  return allSessions()?.filter(({ initiator }) => names.includes(initiator.toLowerCase()));
}

const credentials = (title, prefix, user) => columns(field(`${title} user`, `${prefix}-user`, { value: user }),
  secret(`${title} secret`, `${prefix}-secret`));

// With `host`, it takes that one's place. The server never gives a secret back, so each has to be typed again.
export const saveHost = (host) => ask({
  title: host ? `Change the host ${host.name}` : 'Create a host',
  body: () => [
    !host && required('Name', 'name'),
    lines('Its initiator names, one a line', 'initiators',
      { value: host?.initiators, required: true, hint: 'Linux has its name in /etc/iscsi/initiatorname.iscsi' }),
    credentials('CHAP', 'chap', host?.chap_user),
    host?.mutual_user ? credentials('Mutual', 'mutual', host.mutual_user)
      : more('Mutual CHAP: the server proves itself too', credentials('Mutual', 'mutual')),
    host && connectedView(sessionsOfHost(host), 'A new secret closes their sessions.'),
  ],
  verb: host ? 'Save' : 'Create host',
  act: (values) => post('hosts', {
    name: host?.name ?? values.text('name'),
    initiators: values.all('initiators'),
    chap_user: values.text('chap-user'),
    chap_secret: values.exact('chap-secret'),
    mutual_user: values.text('mutual-user'),
    mutual_secret: values.exact('mutual-secret'),
    force: Boolean(host),
  }).then((saved) => ({ ...saved, created: true })), // a repeat is refused, and a replacement is meant
  done: ({ name }) => `The host ${name} is saved.`,
});

export const deleteHost = (host) => ask({
  title: `Delete the host ${host.name}`,
  danger: true,
  body: () => [
    warning('Its secrets are lost', host.targets.length > 0 && `, and it can no longer reach ${host.targets.join(', ')}`, '.'),
    connectedView(sessionsOfHost(host), 'They lose their disks.'),
  ],
  verb: 'Delete host',
  forcible: true,
  act: (values, force) => remove(path`hosts/${host.name}?force=${force}`),
  done: `The host ${host.name} is deleted.`,
});
