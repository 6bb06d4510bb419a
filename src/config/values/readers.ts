// Readers for single values. Each accepts the ways in which people type its kind of value, and
// throws BadValue for the rest.

import {
  addressBits,
  canonicalAddress,
  formatEndpoint,
  isGroupAddress,
  isWildcard,
  networkAddress,
  splitEndpoint,
} from './address.js';
import { LIMITS } from '../limits.js';
import type { Listener, PortRange, Prefix } from '../model.js';
import { suggest } from '../read/suggest.js';
import { grouped, listed, quote } from './text.js';

export class BadValue {
  constructor(
    readonly cause: string,
    readonly remedy: string,
  ) {}
}

/** Names a value's type, never its content. */
export function kindOf(value: unknown): string {
  if (Array.isArray(value)) return 'a list';
  if (value === null || typeof value === 'boolean') return String(value);
  if (typeof value === 'string') return value.trim() === '' ? 'empty text' : 'text';
  return typeof value === 'number' ? 'a number' : 'an object';
}

export function readTrimmed(value: unknown, what: string, remedy: string): string {
  if (typeof value === 'string' && value.trim() !== '') return value.trim();
  throw new BadValue(`expected ${what}, found ${kindOf(value)}`, remedy);
}

/** For text that is meant to be ASCII: East Asian keyboards give full-width letters, digits and colons. */
function readWord(value: unknown, what: string, remedy: string): string {
  const text = readTrimmed(value, what, remedy);
  // Normalising can make text 18 times as long.
  return text.length > LIMITS.nameLength ? text : text.normalize('NFKC');
}

export function readFileName(value: unknown): string {
  return readTrimmed(value, 'a file name', 'Write the path in double quotes.');
}

export function readName(value: unknown): string {
  const text =
    typeof value === 'number' ? String(value) : readTrimmed(value, 'a name', 'Write it in double quotes.');
  const name = text.normalize('NFC');
  if (name.length <= LIMITS.nameLength) return name;
  throw new BadValue(`the name is longer than ${LIMITS.nameLength} characters`, 'Shorten it.');
}

export function readInteger(value: unknown, min: number, max: number): number {
  const remedy = `Write a whole number from ${grouped(min)} to ${grouped(max)}.`;
  const number = typeof value === 'string' && /^[-+]?\d{1,15}$/.test(value.trim()) ? Number(value) : value;
  if (typeof number !== 'number') throw new BadValue(`expected a number, found ${kindOf(value)}`, remedy);
  if (!Number.isInteger(number)) throw new BadValue('this is not a whole number', remedy);
  // The addition turns -0 into 0.
  if (number >= min && number <= max) return number + 0;
  throw new BadValue(`${Math.abs(number) < 1e10 ? number : 'the number'} is out of range`, remedy);
}

export function readBoolean(value: unknown): boolean {
  const word = typeof value === 'object' ? '' : String(value).trim().toLowerCase();
  if (['true', 'on', 'yes', '1'].includes(word)) return true;
  if (['false', 'off', 'no', '0'].includes(word)) return false;
  throw new BadValue(`expected true or false, found ${kindOf(value)}`, 'Write true or false.');
}

export function readChoice<Choice extends string>(value: unknown, choices: readonly Choice[]): Choice {
  const fold = (text: string): string => text.toLowerCase().replace(/[_ ]/g, '-');
  const remedy = `Write ${listed(
    choices.map((choice) => `"${choice}"`),
    'or',
  )}.`;
  const text = readWord(value, 'text', remedy);
  const found = choices.find((choice) => fold(choice) === fold(text));
  if (found) return found;
  const likely = suggest(text, choices);
  const shown = likely || text.length < 12 ? quote(text) : 'this';
  throw new BadValue(
    `${shown} is not one of the choices`,
    likely ? `Did you mean "${likely}"? ${remedy}` : remedy,
  );
}

/** The digits of "0a1b", "0x0A1B", "0a:1b", "0a 1b" or "0x0a, 0x1b". */
export function readHexDigits(value: unknown): string {
  if (typeof value === 'number') {
    throw new BadValue(
      'this is a JSON number, which could mean decimal or hex and loses leading zeros',
      'Write hex digits in double quotes, such as "000a" for ten.',
    );
  }
  const remedy = 'Write hex digits (0-9, a-f) in double quotes, two for each octet.';
  const groups = readWord(value, 'hex', remedy)
    .split(/[\s:,-]+/)
    .map((group) => group.replace(/^0x/i, ''));
  if (!groups.every((group) => /^[0-9a-f]+$/i.test(group))) throw new BadValue('this is not hex', remedy);
  if (groups.length > 1 && groups.some((group) => group.length % 2 !== 0)) {
    throw new BadValue('a group has an odd number of hex digits', remedy);
  }
  return groups.join('').toLowerCase();
}

export function readHex(value: unknown, octets?: number): Buffer {
  const digits = readHexDigits(value);
  if (octets !== undefined && digits.length !== 2 * octets) {
    const remedy = `Write ${2 * octets}; "openssl rand -hex ${octets}" makes new ones.`;
    throw new BadValue(`this has ${digits.length} hex digits, not ${2 * octets}`, remedy);
  }
  if (digits.length % 2 !== 0)
    throw new BadValue('this has an odd number of hex digits', 'Write two for each octet.');
  return Buffer.from(digits, 'hex');
}

export function readQuicVersion(value: unknown): number {
  if (typeof value === 'number') return readInteger(value, 0, 0xffffffff);
  const digits = readHexDigits(value);
  if (digits.length <= 8) return parseInt(digits, 16);
  throw new BadValue('a QUIC version has at most 8 hex digits', 'Write it as in "0xff00001c".');
}

const UNIT_MS: Record<string, number> = {
  w: 604_800_000,
  d: 86_400_000,
  h: 3_600_000,
  m: 60_000,
  s: 1000,
  ms: 1,
};

/** Seconds, or text such as "500ms" or "1h 30m", as milliseconds. */
export function readDuration(value: unknown, minMs: number, maxMs: number): number {
  const remedy = `Write a time from "${formatDuration(minMs)}" to "${formatDuration(maxMs)}"; a bare number is seconds.`;
  const text = typeof value === 'number' ? String(value) : readWord(value, 'a time', remedy);
  let total = 0;
  const rest = text
    .slice(0, 64)
    .toLowerCase()
    .replace(/(\d+(?:\.\d+)?) *(ms|[wdhms]|$) */gy, (_, count: string, unit: string) => {
      total += Number(count) * UNIT_MS[unit || 's'];
      return '';
    });
  if (rest !== '' || text.length > 64) throw new BadValue('this is not a time in ms, s, m, h or d', remedy);
  total = Math.round(total);
  if (total < minMs || total > maxMs) throw new BadValue('the time is out of range', remedy);
  return total;
}

export function formatDuration(ms: number): string {
  const unit = ms === 0 ? 's' : (['h', 'm', 's'].find((each) => ms % UNIT_MS[each] === 0) ?? 'ms');
  return `${ms / UNIT_MS[unit]}${unit}`;
}

export function readPort(text: string): number {
  if (/^\d{1,5}$/.test(text) && Number(text) >= 1 && Number(text) <= 65535) return Number(text);
  throw new BadValue(`${quote(text, 10)} is not a port`, 'Write a port from 1 to 65535.');
}

export function readPortRange(value: unknown): PortRange {
  const remedy = 'Write the lowest and highest port, as in "20000-29999".';
  const ends = readWord(value, 'a range of ports', remedy).split(/[-–]/, 3);
  if (ends.length !== 2) throw new BadValue('this is not a range of ports', remedy);
  const [first, last] = ends.map((end) => readPort(end.trim()));
  if (first > last) throw new BadValue('the range runs backwards', remedy);
  return { first, last };
}

/** A port, or a range of them. */
export function readPorts(text: string): Omit<Listener, 'address'> {
  if (!/\d\s*[-–]/.test(text)) return { port: readPort(text) };
  const { first, last } = readPortRange(text);
  return first === last ? { port: first } : { port: first, lastPort: last };
}

function readAddress(text: string): string {
  const address = canonicalAddress(text);
  if (address !== undefined && !isGroupAddress(address)) return address;
  const shown = quote(text);
  if (address) throw new BadValue(`${shown} is a multicast or broadcast address`, 'Use a unicast address.');
  if (text.includes('%')) throw new BadValue(`${shown} has a zone`, 'Use an address that is not link-local.');
  if (/^[\d.]+$/.test(text) && /(^|\.)0\d/.test(text)) {
    throw new BadValue(`${shown} has a leading zero, which some programs read as octal`, 'Remove the zero.');
  }
  throw new BadValue(
    `${shown} is not an IP address`,
    'Write it as in "192.0.2.1:443" or "[2001:db8::1]:443".',
  );
}

export interface ListenAddress {
  /** The canonical text. */
  readonly text: string;
  readonly endpoints: readonly Listener[];
}

export function readListenAddress(value: unknown): ListenAddress {
  const remedy = 'Write "192.0.2.10:443", "[2001:db8::10]:443", or ":443" for every local address.';
  const text = typeof value === 'number' ? String(value) : readWord(value, 'an address and port', remedy);
  const parts = splitEndpoint(/^\d+([-–]\d+)?$/.test(text) ? `:${text}` : text);
  const addresses = ['', '*'].includes(parts.host) ? ['0.0.0.0', '::'] : [readAddress(parts.host)];
  if (parts.port === undefined) throw new BadValue(`${quote(text)} has no port`, remedy);
  const ports = readPorts(parts.port);
  const endpoints = addresses.map((address) => ({ address, ...ports }));
  return { text: formatEndpoint({ address: addresses.length > 1 ? '' : addresses[0], ...ports }), endpoints };
}

export function readServerAddress(value: unknown): { address: string; port?: number } {
  const remedy = 'Write the address of one host, as in "192.0.2.21" or "[2001:db8::21]:8443".';
  const { host, port } = splitEndpoint(readWord(value, 'an address', remedy));
  const address = readAddress(host);
  if (isWildcard(address)) throw new BadValue(`${address} names no host`, remedy);
  return port === undefined ? { address } : { address, port: readPort(port) };
}

export function readPrefix(value: unknown): Prefix {
  const remedy = 'Write an address, or a prefix such as "198.51.100.0/24".';
  const [host, length, ...rest] = readWord(value, 'a prefix', remedy).split('/', 3);
  if (rest.length > 0) throw new BadValue('this is not a prefix', remedy);
  const address = readAddress(host.trim());
  const bits = addressBits(address);
  const prefixLength = length === undefined ? bits : readInteger(length, 1, bits);
  const network = networkAddress(address, prefixLength);
  if (isWildcard(network)) throw new BadValue(`${network} cannot be the source of a packet`, remedy);
  return { address: network, length: prefixLength };
}
