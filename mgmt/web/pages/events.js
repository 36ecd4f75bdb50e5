// What has happened, newest first.
import { time } from '../format.js';
import { column, list } from '../list.js';
import { watchList } from '../store.js';
import { card, h, heading } from '../widgets.js';

export const eventsPage = () => [
  heading('Events'),
  card('', [], list({
    name: 'events',
    items: watchList('events'),
    empty: 'Nothing has happened yet.',
    key: (event) => `${event.pool} ${event.id} ${event.time}`,
    columns: [
      column('Event', (event) => event.text),
      column('Time', (event) => event.time, (event) => h('time', {}, time(event.time))),
      column('Pool', (event) => event.pool),
      column('Kind', (event) => event.kind, (event) => h('span', { class: 'word' }, event.kind)),
      column('By token', (event) => event.token ?? ''),
    ],
  })),
];
