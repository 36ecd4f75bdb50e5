// Who causes the load: the last second by volume, initiator and member, and the history of any of them.
import { path } from '../api.js';
import { historyCard } from '../chart.js';
import { latency, number, rate } from '../format.js';
import { column, figures, list } from '../list.js';
import { OFTEN_MS, openPools, watchList } from '../store.js';
import { card, heading, link, note } from '../widgets.js';

export const loadAddress = ({ pool, kind, name }) => path`#/load/${pool}/${kind}/${name}`;

const requests = (load) => load.read_iops + load.write_iops;
const timeSpent = (load) => load.read_iops * load.read_latency_ns + load.write_iops * load.write_latency_ns;
const meanLatency = (load) => (requests(load) > 0 ? timeSpent(load) / requests(load) : undefined);

const kindCard = (loads, kind, title) => card(`By ${kind}`, [], list({
  name: `${kind}s`,
  items: loads?.filter((load) => load.kind === kind),
  empty: `No ${kind} has had any load.`,
  key: loadAddress,
  order: { by: 'Requests/s', descending: true },
  columns: [
    column(title, (load) => load.name, (load) => link(load.name, loadAddress(load))),
    column('Pool', (load) => load.pool, (load) => link(load.pool, loadAddress({ ...load, kind: 'pool', name: load.pool }))),
    figures('Requests/s', requests, number),
    figures('Read', (load) => load.read_bytes_per_second, rate),
    figures('Written', (load) => load.write_bytes_per_second, rate),
    figures('Latency', meanLatency, latency),
    figures('Queue', (load) => load.queue_depth, number),
  ],
}));

export function loadPage(pool = openPools()[0]?.name, kind = 'pool', name = pool) {
  const loads = watchList('load', 2 * OFTEN_MS);
  return [
    heading('Load'),
    pool && historyCard(`History of the ${kind} ${name}`, pool, kind, name),
    note("The tables have the last second. A name leads to its history. A member's load includes parity, the log and jobs."),
    kindCard(loads, 'volume', 'Volume'),
    kindCard(loads, 'initiator', 'Initiator'),
    kindCard(loads, 'member', 'Member'),
  ];
}
