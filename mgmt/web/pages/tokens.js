// The named tokens.
import { createToken, revokeToken } from '../actions/server.js';
import { time } from '../format.js';
import { column, list } from '../list.js';
import { isAdmin, watch } from '../store.js';
import { action, card, heading, note } from '../widgets.js';

const tokenList = () => list({
  name: 'tokens',
  items: watch('tokens')?.tokens,
  empty: 'There is no named token. Give each person, script and site its own, so that it can be revoked alone.',
  columns: [
    column('Name', (token) => token.name),
    column('Role', (token) => token.role),
    column('Created', (token) => token.created_at, (token) => time(token.created_at)),
    column('By', (token) => token.created_by),
  ],
  actions: (token) => action('Revoke', () => revokeToken(token)),
});

export const tokensPage = () => [
  heading('Tokens', action('Create token', createToken, 'primary')),
  card('', [], isAdmin() ? tokenList() : note('Only an admin token may see the tokens.')),
];
