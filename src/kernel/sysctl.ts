import { readFileSync, writeFileSync } from 'node:fs';
import { checkFs } from './libc.js';

function fileOf(path: string): string {
  if (path.split('/').includes('..')) throw new TypeError(`${path} is not under /proc/sys.`);
  return `/proc/sys/${path}`;
}

/** `path` has slashes, as in `net/ipv4/conf/eth0.7/rp_filter`, because an interface's name can hold dots. */
export function readSysctl(path: string): string {
  const file = fileOf(path);
  return checkFs(`read ${file}`, () => readFileSync(file, 'utf8')).trimEnd();
}

export function writeSysctl(path: string, value: string | number): void {
  const file = fileOf(path);
  // Without the newline an empty value would be no write at all.
  checkFs(`set ${file} to "${value}"`, () => writeFileSync(file, `${value}\n`, { flag: 'r+' }));
}

/** The inclusive range from which the host picks ports for its own sockets, IPv6 ones too. */
export function ephemeralPorts(): { first: number; last: number } {
  const [first, last] = readSysctl('net/ipv4/ip_local_port_range').split(/\s+/).map(Number);
  return { first, last };
}
