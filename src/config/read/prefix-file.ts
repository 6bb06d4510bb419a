// A file of addresses for `allow` or `deny`, in the forms in which block lists are published and routers print them.

import { isIP } from 'node:net';
import { LIMITS } from '../limits.js';
import {
  digitsOfKey,
  formatKey,
  hostBitsWarning,
  keyOf,
  looksLikePrefix,
  prefixesBetween,
  readPrefixKey,
  type PrefixKey,
} from '../values/prefix-list.js';
import { BadValue } from '../values/readers.js';
import { quote } from '../values/text.js';
import { isObject } from './fields.js';
import type { Cursor } from './problems.js';
import type { Source } from './source.js';

const LINE = /\S.*/g;
const COMMENT = /[#;].*/;
const SEPARATORS = /[\s,"]+/;
const DASH = /\s*[-–]\s*/g;
const COUNT = /^\d+$/;
/** Shorter prefixes are in no block list, so a smaller number beside an address is a count. */
const SHORTEST_PREFIX = 8;

/** How a file begins that is not a list at all, and what it is then. */
const OTHER_KINDS = [
  [/^\s*</, 'HTML or XML, as an error page is'],
  [/^\s*(\[\s*(["{\]]|$)|\{\s*$)/, 'a JSON document'],
] as const;
const JSON_REMEDY =
  'Write one prefix on each line, bare or as {"cidr": "203.0.113.0/24"}. jq -r can extract them.';

/** Adds the file's prefixes to `keys`. Returns whether all of it could be read. */
export function readPrefixFile(source: Source, keys: Set<PrefixKey>, cursor: Cursor): boolean {
  const reader = new LineReader(keys);
  const warned = new Set<string>();
  let faults = 0;
  const fault = ({ cause, remedy }: Pick<BadValue, 'cause' | 'remedy'>, offset: number): void => {
    cursor.error(cause, remedy, source.placeAt(offset));
    faults++;
  };

  for (const { 0: line, index } of source.text.matchAll(LINE)) {
    if (keys.size > LIMITS.prefixes || faults > LIMITS.problemsShown) break;
    try {
      reader.read(line, index, (kind, text) => {
        if (!warned.has(kind)) cursor.warn(text(), source.placeAt(index));
        warned.add(kind);
      });
    } catch (error) {
      if (!(error instanceof BadValue)) throw error;
      const other = OTHER_KINDS.find(([start]) => start.test(line));
      fault(
        other ? { cause: `this file is ${other[1]}, not a list of prefixes`, remedy: JSON_REMEDY } : error,
        index,
      );
      if (other) return false;
    }
  }

  const { counted, sizeLike } = reader;
  if (2 * sizeLike.length > counted) {
    const cause = 'the number beside each address could be a count, or the size of a network';
    fault({ cause, remedy: 'Write a network as in 203.0.113.0/24. Remove a column of counts.' }, sizeLike[0]);
  }
  return faults === 0;
}

/** A file gets one warning of each kind. */
type Warn = (kind: string, text: () => string) => void;

class LineReader {
  /** How many lines have a plain address and a number. */
  counted = 0;
  /** The offsets of those whose number would also fit as a prefix length, or as a number of addresses. */
  readonly sizeLike: number[] = [];

  constructor(private readonly keys: Set<PrefixKey>) {}

  /** Throws BadValue. */
  read(line: string, offset: number, warn: Warn): void {
    const words = line[0] === '{' ? wordsOfJson(line) : wordsOf(line, warn);
    if (words.length === 2 && COUNT.test(words[1]) && looksLikePrefix(words[0]))
      this.noteCount(words[0], Number(words.pop()), offset);
    // The other words are not quoted: they may come from a key file that was named by mistake.
    if (words.some(looksLikeEntry) && !words.every(looksLikeEntry)) {
      throw new BadValue(
        'this line has other columns beside its address',
        'Keep only the column of addresses, with cut or awk, or put # before the others.',
      );
    }
    if (words.length === 2) warnOfRange(words, warn);
    for (let at = 0; at < words.length; at++) {
      const length = isIP(words[at]) === 4 ? lengthOfMask(words[at], words[at + 1]) : undefined;
      this.add(length === undefined ? words[at] : `${words[at++]}/${length}`, warn);
    }
  }

  private add(word: string, warn: Warn): void {
    const ends = word.split('-');
    if (ends.length === 2 && ends.every(isIP)) return rangeOf(ends).forEach((key) => this.keys.add(key));
    const [address, mask] = word.split('/');
    const length = lengthOfMask(address, mask);
    const { key, hasHostBits } = readPrefixKey(length === undefined ? word : `${address}/${length}`);
    this.keys.add(key);
    if (hasHostBits) warn('host bits', () => hostBitsWarning(key));
  }

  private noteCount(address: string, count: number, offset: number): void {
    if (!isIP(address)) return;
    const digits = digitsOfKey(readPrefixKey(address).key);
    const bits = 4 * digits.length;
    const fits = (length: number): boolean =>
      Number.isInteger(length) &&
      length >= SHORTEST_PREFIX &&
      length < bits &&
      digitsOfKey(keyOf(digits, length)) === digits;
    this.counted++;
    if (fits(count) || (count > bits && fits(bits - Math.log2(count)))) this.sizeLike.push(offset);
  }
}

const looksLikeEntry = (word: string): boolean => looksLikePrefix(word.split('-')[0]);

function wordsOf(line: string, warn: Warn): string[] {
  const text = line.replace(COMMENT, '');
  if (text !== '' && /^;[\d.:/a-f]{7,}(;|\s*$)/i.test(line.slice(text.length)))
    warn('semicolon', () => 'a semicolon starts a comment, so the address after it is not read.');
  return text.replace(DASH, '-').split(SEPARATORS).filter(Boolean);
}

/** As Spamhaus publishes its lists, whose last line describes the list. */
function wordsOfJson(line: string): string[] {
  let record: unknown;
  try {
    record = JSON.parse(line);
  } catch {
    // The parser's own message would quote the text.
  }
  if (isObject(record) && typeof record.cidr === 'string') return [record.cidr];
  if (isObject(record) && record.type === 'metadata') return [];
  throw new BadValue('this line is JSON, but not an object with a "cidr"', JSON_REMEDY);
}

/**
 * The prefix length of a netmask or of a wildcard mask. No client has an address in 255.0.0.0/8 or 0.0.0.0/8,
 * so one that follows an address is a mask. Undefined for anything else.
 */
function lengthOfMask(address: string, mask = ''): number | undefined {
  if (!/^(255|0)\./.test(mask) || isIP(mask) !== 4 || isIP(address) !== 4) return undefined;
  if (address === '0.0.0.0' && ['0.0.0.0', '255.255.255.255'].includes(mask)) {
    throw new BadValue(
      `${address} ${mask} is one address or all of them, by the kind of mask`,
      'Write 0.0.0.0/0 for all.',
    );
  }
  const bits = mask.split('.').map((octet) => Number(octet).toString(2).padStart(8, '0'));
  const network = /^(?:(1+)0*|(0+)1*)$/.exec(bits.join(''));
  if (network) return (network[1] ?? network[2]).length;
  throw new BadValue(
    `the mask ${quote(mask)} has a gap in its bits`,
    'Write a prefix, as in 203.0.113.0/24.',
  );
}

function rangeOf(ends: readonly string[]): PrefixKey[] {
  const [first, last] = ends.map((end) => digitsOfKey(readPrefixKey(end).key));
  if (first.length === last.length && first <= last) return prefixesBetween(first, last);
  throw new BadValue(
    `${quote(ends.join('-'))} is not a range`,
    'Write the lower address first, and both in one family.',
  );
}

/** Two addresses on a line are two addresses. But some lists give the ends of a range as two columns. */
function warnOfRange(words: readonly string[], warn: Warn): void {
  if (!words.every(isIP)) return;
  const [first, last] = words.map((word) => digitsOfKey(readPrefixKey(word).key));
  const isBlock = first.length === last.length && first < last && first.endsWith('0') && last.endsWith('f');
  const keys = isBlock ? prefixesBetween(first, last) : [];
  if (keys.length === 1)
    warn(
      'range',
      () => `these are two single addresses. For all of ${formatKey(keys[0])}, put a - between them.`,
    );
}
