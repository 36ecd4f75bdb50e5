// The API of docs/api.md.
const DEADLINE_MS = 120000;
const READ_DEADLINE_MS = 10000;
const PAGE_ITEMS = 1000;

export const token = {
  get: () => sessionStorage.getItem('token'),
  set: (value) => sessionStorage.setItem('token', value),
  forget: () => sessionStorage.removeItem('token'),
};

// A template tag that percent-encodes what is filled in.
export const path = (parts, ...names) => String.raw(parts, ...names.map(encodeURIComponent));

// Throws an Error that also has the reply's `code` and `next`.
async function call(method, route, body) {
  const response = await fetch(`v1/${route}`, {
    method,
    headers: { Authorization: `Bearer ${token.get()}`, 'Content-Type': 'application/json' },
    body: body && JSON.stringify(body),
    signal: AbortSignal.timeout(method === 'GET' ? READ_DEADLINE_MS : DEADLINE_MS),
  });
  const reply = await response.json();
  if (!response.ok) throw Object.assign(new Error(reply.error.message), reply.error);
  return reply;
}

export const get = (route) => call('GET', route);
export const post = (route, body = {}) => call('POST', route, body);
export const put = (route, body = {}) => call('PUT', route, body);
export const patch = (route, body) => call('PATCH', route, body);
export const remove = (route) => call('DELETE', route);

// Every item of a paged list.
export async function getAll(route) {
  const first = `${route}${route.includes('?') ? '&' : '?'}limit=${PAGE_ITEMS}`;
  let page = await get(first);
  const items = page.items;
  while (page.next !== null) {
    page = await get(first + path`&cursor=${page.next}`);
    items.push(...page.items);
  }
  return items;
}

export const poolRoute = (pool) => path`pools/${pool.name}`;
export const volumeRoute = (volume) => path`pools/${volume.pool}/volumes/${volume.name}`;
export const snapshotRoute = (snapshot) => path`pools/${snapshot.pool}/snapshots/${snapshot.name}`;
