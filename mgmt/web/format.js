// Figures and the API's objects, as text.
export function size(bytes) {
  const units = ['B', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB', 'EiB'];
  const power = Math.floor(Math.log2(Math.max(bytes, 1)) / 10);
  const value = bytes / 1024 ** power;
  return `${Number(value.toFixed(power && value < 100 ? 1 : 0))} ${units[power]}`;
}

export function duration(seconds) {
  if (seconds < 60) return `${Math.round(seconds)} s`;
  const minutes = Math.round(seconds / 60);
  if (minutes < 60) return `${minutes} min`;
  return minutes < 48 * 60 ? `${Math.floor(minutes / 60)} h ${minutes % 60} min` : `${Math.round(minutes / 1440)} days`;
}

export const rate = (bytesPerSecond) => `${size(bytesPerSecond)}/s`;
export const latency = (nanoseconds) => `${Number((nanoseconds / 1e6).toPrecision(2))} ms`;
export const number = (value) => value.toLocaleString(undefined, { maximumFractionDigits: value < 10 ? 1 : 0 });
export const count = (amount, noun) => `${amount ? number(amount) : 'no'} ${noun}${amount === 1 ? '' : 's'}`;

// Joins the parts that apply, so that each can be written as `condition && text`.
export const phrase = (...parts) => parts.filter(Boolean).join(', ');

const DATE_AND_TIME = new Intl.DateTimeFormat(undefined, { dateStyle: 'medium', timeStyle: 'medium' });
export const time = (unixSeconds) => DATE_AND_TIME.format(unixSeconds * 1000);

// The local time, in the characters that a name may have.
export function timeAsName() {
  const now = new Date();
  const shifted = new Date(now - now.getTimezoneOffset() * 60000);
  return shifted.toISOString().slice(0, 19).replaceAll(':', '').replace('T', '-');
}

// Of a pool or a preview. It needs saying only where members fail together.
export const domainsSurvived = ({ survives, survives_domains: domains }) =>
  domains < survives && (domains ? `or ${count(domains, 'whole domain')}` : 'but not a whole domain');

export const survival = (side) => phrase(count(side.survives, 'failure'), domainsSurvived(side));

// A migration that is unfinished or was cancelled leaves data in more than one.
export const layouts = (pool) => pool.layouts.length > 1
  ? pool.layouts.map((each) => `${each.layout} (${size(each.used_bytes)})`).join(' and ') : pool.layout;

export const fullName = (volume) => `${volume.pool}/${volume.name}`;
export const volumeOf = (snapshot) => snapshot.name.split('@')[0];
export const ownName = (snapshot) => snapshot.name.split('@')[1];

// A command line, from its words, for a POSIX shell.
export const shell = (...words) =>
  words.map(String).map((word) => (/^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`)).join(' ');

// The server's advice often names a command or a flag, which is of no use here. This keeps the rest.
export const withoutCommands = (text) => text
  .replace(/: reoctl .*?(?=\. |$)/g, '')
  .split(/(?<=[.;]) /)
  .filter((part) => !/reoctl|(^| )--[a-z]/.test(part))
  .join(' ')
  .replace(/;$/, '');

export const sentence = (text) => text && `${text[0].toUpperCase()}${text.slice(1).replace(/\.?$/, '.')}`;
