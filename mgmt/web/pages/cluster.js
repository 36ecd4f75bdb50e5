// The gateway that answers, and the others of its cluster.
import { drain, resumeGateway } from '../actions/server.js';
import { column, list } from '../list.js';
import { OFTEN_MS, status, watch } from '../store.js';
import { action, badge, card, facts, h, heading, poolLink, quiet } from '../widgets.js';

const gatewaysCard = ({ gateways, gateway: own }) => card('Cluster', [], list({
  name: 'gateways',
  items: gateways,
  empty: 'No gateway is known.',
  columns: [
    column('Gateway', (gateway) => gateway.name, ({ name }) => [name, name === own && h('small', {}, 'serves this page')]),
    column('State', (gateway) => gateway.state, (gateway) => badge(gateway.state)),
    column('Address for other gateways', (gateway) => gateway.address),
    column('Owns', (gateway) => gateway.pools.join(' '),
      ({ pools }) => (pools.length > 0 ? pools.map((name) => h('div', {}, poolLink(name))) : quiet('no pool'))),
  ],
  actions: (gateway) =>
    (gateway.state === 'drained' ? action('Resume', () => resumeGateway(gateway)) : action('Drain', () => drain(gateway))),
}));

export function clusterPage() {
  const { server } = status();
  const cluster = watch('cluster', 2 * OFTEN_MS);
  return [
    heading('Gateways'),
    card('This gateway', [], facts(
      ['Name', server.name],
      ['Version', server.version],
      ['iSCSI', `${server.portals.join(', ')}${server.tgtd_running ? '' : ' (tgtd is not running)'}`],
      ['NBD', server.nbd_addresses?.join(', ') || 'off'],
      cluster &&
        ['Cluster', !cluster.clustered ? 'none' : cluster.quorum ? 'etcd has a quorum' : cluster.trouble || 'no quorum'])),
    cluster?.clustered && gatewaysCard(cluster),
  ];
}
