export function size(bytes) {
  const units = ['B', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB', 'EiB'];
  const power = Math.floor(Math.log2(Math.max(bytes, 1)) / 10);
  const value = bytes / 1024 ** power;
  return `${Number(value.toFixed(power && value < 100 ? 1 : 0))} ${units[power]}`;
}

export function duration(seconds) {
  if (seconds < 60) return `${Math.round(seconds)} s`;
  const minutes = Math.round(seconds / 60);
  return minutes < 60 ? `${minutes} min` : `${Math.floor(minutes / 60)} h ${minutes % 60} min`;
}

export const latency = (nanoseconds) => `${Number((nanoseconds / 1e6).toPrecision(2))} ms`;

export const count = (number, noun) => `${number || 'no'} ${noun}${number === 1 ? '' : 's'}`;

// Of a pool or a preview. It needs saying only where members fail together.
export const domainsSurvived = ({ survives, survives_domains: domains }) =>
  domains < survives && (domains ? `or ${count(domains, 'whole domain')}` : 'but not a whole domain');

export const time = (unixSeconds) => new Date(unixSeconds * 1000).toLocaleString();
