// Tokens and gateways: what belongs to no pool.
import { path, post, remove } from '../api.js';
import { ask } from '../dialog.js';
import { choice, required } from '../fields.js';
import { copyable, note, warning } from '../widgets.js';

export const createToken = () => ask({
  title: 'Create a token',
  body: () => [
    required('Name', 'name', { hint: 'Events say which token acted.' }),
    choice('Role', 'role', [
      ['read-only', 'read-only: may look at everything'],
      ['admin', 'admin: may do everything'],
      ['receive', 'receive: another site may send replicas'],
    ]),
  ],
  verb: 'Create token',
  act: (values) => post('tokens', { name: values.text('name'), role: values.text('role') }),
  reveal: ({ token }) => [warning('Copy it now. It is shown this once.'), copyable(token)],
});

export const revokeToken = ({ name }) => ask({
  title: `Revoke the token ${name}`,
  danger: true,
  body: () => warning('Every script, site and browser that uses it is refused from now on. It cannot be brought back.'),
  verb: 'Revoke',
  act: () => remove(path`tokens/${name}`),
  done: `The token ${name} is revoked.`,
});

export const drain = ({ name, pools }) => ask({
  title: `Drain ${name}`,
  body: () => note(pools.length > 0 && `Other gateways take over ${pools.join(', ')}, and initiators wait for a moment. `,
    'It owns no pool until it is resumed.'),
  verb: 'Drain',
  act: () => post(path`gateways/${name}/drain`),
  done: `${name} is drained.`,
});

export const resumeGateway = ({ name }) => ask({
  title: `Resume ${name}`,
  body: () => note('It may own pools again.'),
  verb: 'Resume',
  act: () => post(path`gateways/${name}/resume`),
  done: `${name} may own pools again.`,
});
