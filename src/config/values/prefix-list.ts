// Lists of up to 200,000 prefixes. They are packed, as every command reads those of an attached balancer.

import { isIP } from 'node:net';
import { addressText, IPV4_MAPPED_PREFIX, ipv4Digits, ipv6Digits, OCTETS } from './address.js';
import type { PrefixList } from '../model.js';
import { quote } from './text.js';
import { BadValue } from './readers.js';

/**
 * A prefix in hex: an octet for the family, the first address, and an octet for the length. As text, keys
 * sort by address, and a prefix comes before those inside it.
 */
export type PrefixKey = string;

export const EVERY_ADDRESS: readonly PrefixKey[] = [`04${'0'.repeat(10)}`, `06${'0'.repeat(34)}`];

const MAPPED_IPV4 = IPV4_MAPPED_PREFIX.toString('hex');

export const familyOfKey = (key: PrefixKey): 4 | 6 => (key[1] === '4' ? 4 : 6);
export const digitsOfKey = (key: PrefixKey): string => key.slice(2, -2);
export const lengthOfKey = (key: PrefixKey): number => parseInt(key.slice(-2), 16);

/** Whether the text was meant as an address or prefix, be it a faulty one. */
export function looksLikePrefix(text: string): boolean {
  return /^(\d+\.[\d.*\s/-]*|\[?[0-9a-f]*:[0-9a-f]*:\S*|[\d.]+:\d+)$/i.test(text);
}

/** `hasHostBits`: the address is not the prefix's first. */
export function readPrefixKey(text: string): { key: PrefixKey; hasHostBits: boolean } {
  const [host, lengthText, extra] = text.split('/', 3);
  const family = host.includes('%') || extra !== undefined ? 0 : isIP(host);
  if (family === 0) throw notAPrefix(text);
  let digits = family === 4 ? ipv4Digits(host) : ipv6Digits(host);
  let length = lengthText === undefined ? 4 * digits.length : Number(lengthText);
  if (!/^\d{1,3}$/.test(lengthText ?? '0') || length > 4 * digits.length) {
    throw new BadValue(
      `${quote(text)} has no valid prefix length`,
      `Write a number from 0 to ${4 * digits.length} after the slash.`,
    );
  }
  // Logs of dual-stack sockets show IPv4 clients in this form.
  if (length >= 96 && digits.startsWith(MAPPED_IPV4)) [digits, length] = [digits.slice(24), length - 96];
  const key = keyOf(digits, length);
  return { key, hasHostBits: digitsOfKey(key) !== digits };
}

function notAPrefix(text: string): BadValue {
  const remedy = 'Write an address or a prefix, as in 192.0.2.3, 203.0.113.0/24 or 2001:db8::/32.';
  // Other text may come from a key file that was named by mistake.
  if (!looksLikePrefix(text)) return new BadValue('this is not an address or a prefix', remedy);
  if (!text.includes(':') && /(^|\.)0\d/.test(text)) {
    const cause = `${quote(text)} has a leading zero, which some programs read as octal`;
    return new BadValue(cause, 'Remove the zero.');
  }
  return new BadValue(`${quote(text)} is not an address or a prefix`, remedy);
}

/** The prefix of this length that holds the address. */
export function keyOf(digits: string, length: number): PrefixKey {
  const whole = length >> 2;
  const partial = length & 3 ? (parseInt(digits[whole], 16) & (0xf0 >> (length & 3))).toString(16) : '';
  const network = (digits.slice(0, whole) + partial).padEnd(digits.length, '0');
  return (digits.length === 8 ? '04' : '06') + network + OCTETS[length];
}

export function formatKey(key: PrefixKey): string {
  const [digits, length] = [digitsOfKey(key), lengthOfKey(key)];
  const address = addressText(Buffer.from(digits, 'hex'));
  return length === 4 * digits.length ? address : `${address}/${length}`;
}

export function hostBitsWarning(key: PrefixKey): string {
  return `the address has bits beyond the prefix's length; it stands for all of ${formatKey(key)}.`;
}

/** The fewest prefixes that hold the addresses from `first` to `last`, which are digits of one family. */
export function prefixesBetween(first: string, last: string): PrefixKey[] {
  const keys: PrefixKey[] = [];
  for (let [start, end] = [BigInt(`0x${first}`), BigInt(`0x${last}`) + 1n]; start < end;) {
    let [size, length] = [1n, 4 * first.length];
    while (start % (2n * size) === 0n && start + 2n * size <= end) [size, length] = [2n * size, length - 1];
    keys.push(keyOf(start.toString(16).padStart(first.length, '0'), length));
    start += size;
  }
  return keys;
}

export function packPrefixes(keys: readonly PrefixKey[]): PrefixList {
  const distinct = [...keys].sort().filter((key, index, sorted) => key !== sorted[index - 1]);
  return { count: distinct.length, packed: Buffer.from(distinct.join(''), 'hex').toString('base64') };
}

/** In sorted order. */
export function unpackPrefixes(list?: PrefixList): PrefixKey[] {
  const hex = Buffer.from(list?.packed ?? '', 'base64').toString('hex');
  const keys: PrefixKey[] = [];
  for (let at = 0; at < hex.length;) keys.push(hex.slice(at, (at += hex[at + 1] === '4' ? 12 : 36)));
  return keys;
}
