// The keys of encrypted pools.
import { poolRoute, post } from '../api.js';
import { ask } from '../dialog.js';
import { field, secret } from '../fields.js';
import { note, warning } from '../widgets.js';

const KEY_BYTES_MAX = 4096;

// A new passphrase is typed twice, since nobody can read a pool whose key has a typing error.
export const keyFields = ({ isNew }) => [
  secret('Passphrase', 'passphrase'),
  isNew && secret('The passphrase again', 'passphrase-again'),
  field('Or a key file', 'key-file', { type: 'file' }),
  field('Where the server has that key', 'key-path',
    { hint: 'Optional. If the file at this path holds the same key, the pool opens by itself after a restart.' }),
];

async function keyBytes(values) {
  const passphrase = values.exact('passphrase');
  const file = values.exact('key-file');
  if (passphrase && file?.name) throw new Error('Give a passphrase or a key file, and not both');
  if (values.has('passphrase-again') && passphrase !== values.exact('passphrase-again')) {
    throw new Error('The two passphrases differ');
  }
  if (file?.size > KEY_BYTES_MAX) throw new Error(`A key file has at most ${KEY_BYTES_MAX} bytes`);
  if (file?.name) return new Uint8Array(await file.arrayBuffer());
  return passphrase && new TextEncoder().encode(passphrase);
}

// The arguments of a request for what keyFields() were given.
export async function keyArguments(values) {
  const bytes = await keyBytes(values);
  return {
    encryption_key: bytes && Array.from(bytes, (byte) => byte.toString(16).padStart(2, '0')).join(''),
    encryption_key_file: values.text('key-path'),
  };
}

async function sendKey(route, values) {
  const key = await keyArguments(values);
  if (key.encryption_key === undefined) throw new Error('Give a passphrase or a key file');
  return post(route, key);
}

export const unlock = (pool) => ask({
  title: `Unlock ${pool.name}`,
  body: () => [note('The gateway keeps the key in memory only.'), keyFields({ isNew: false })],
  verb: 'Unlock',
  act: (values) => sendKey(`${poolRoute(pool)}/unlock`, values),
  done: `${pool.name} is unlocked.`,
});

export const rekey = (pool) => ask({
  title: `Change the key of ${pool.name}`,
  body: () =>
    [warning('Only the new key will open the pool. Keep a copy of it away from the server.'), keyFields({ isNew: true })],
  verb: 'Change key',
  act: (values) => sendKey(`${poolRoute(pool)}/rekey`, values),
  done: `${pool.name} has its new key.`,
});
