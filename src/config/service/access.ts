// `allow`, `deny` and `limit`: who may reach a service, and how often.

import { familyOf } from '../values/address.js';
import { field, integer, object, oneOrMore } from '../read/fields.js';
import { UnreadableFile, type Folder } from '../read/files.js';
import { LIMITS } from '../limits.js';
import type { Access, Endpoint, PrefixList, Service } from '../model.js';
import { oncePer } from '../values/once.js';
import {
  EVERY_ADDRESS,
  familyOfKey,
  formatKey,
  hostBitsWarning,
  looksLikePrefix,
  packPrefixes,
  readPrefixKey,
  unpackPrefixes,
  type PrefixKey,
} from '../values/prefix-list.js';
import { readPrefixFile } from '../read/prefix-file.js';
import type { Cursor } from '../read/problems.js';
import { readSource, type Source } from '../read/source.js';
import { counted, grouped, quote } from '../values/text.js';
import { BadValue, kindOf } from '../values/readers.js';

type Entry =
  { readonly keys: readonly PrefixKey[]; readonly hasHostBits?: boolean } | { readonly file: string };

const SHOWN_PREFIXES = 4;

function readEntry(value: unknown): Entry {
  if (typeof value !== 'string' || value.trim() === '') {
    throw new BadValue(
      `expected an address, a prefix or a file name, found ${kindOf(value)}`,
      'Write it in double quotes, as in "203.0.113.0/24" or "blocked.txt".',
    );
  }
  const word = value.trim().slice(0, LIMITS.nameLength).normalize('NFKC');
  if (word.toLowerCase() === 'all') return { keys: EVERY_ADDRESS };
  if (!looksLikePrefix(word)) return { file: value.trim() };
  const { key, hasHostBits } = readPrefixKey(word);
  return { keys: [key], hasHostBits };
}

const entry = field({ type: 'string', minLength: 1 }, readEntry);

export const accessFields = {
  allow: oneOrMore(entry, 1, LIMITS.prefixes)
    .optional()
    .describe('Addresses, prefixes or files of them. The longest match decides, and no match means deny.'),
  deny: oneOrMore(entry, 0, LIMITS.prefixes)
    .optional()
    .describe('Addresses, prefixes or files of them, whose packets are dropped.'),
  limit: object({
    new_per_source: integer(1, 1_000_000)
      .optional()
      .describe('New connections a second from one IPv4 address or IPv6 /64. Default: any number.'),
  }).optional(),
};

/** Reads the lists of one configuration. Services that name the same entries share one list. */
export class AccessReader {
  private readonly lists = new Map<string, { list: PrefixList; families: Set<number> } | undefined>();
  private readonly pairs = new Set<string>();
  private total = 0;

  constructor(private readonly folder: Folder) {}

  read(
    input: { allow?: Entry[]; deny?: Entry[] },
    listen: readonly Endpoint[],
    service: Cursor,
  ): Access | undefined {
    const names: string[] = [];
    const [allow, deny] = (['allow', 'deny'] as const).map((key) => {
      const entries = service.at(key).isSound ? input[key] : undefined;
      const name = entries?.map((each) => ('file' in each ? quoteWhole(each.file) : each.keys)).join() ?? '';
      names.push(name);
      if (entries && !this.lists.has(name)) this.lists.set(name, this.readList(entries, service.at(key)));
      return entries && this.lists.get(name);
    });

    if (allow?.list.count === 0) {
      service
        .at('allow')
        .error('there is no address in this, so nobody could connect', 'Add some, or remove "allow".');
    } else if (allow) {
      for (const family of new Set(listen.map(({ address }) => familyOf(address)))) {
        if (allow.families.has(family)) continue;
        service.at('allow').warn(`this has no IPv${family} prefix, so every IPv${family} client is denied.`);
      }
    }
    if (!allow && !deny?.list.count) return undefined;
    const access = { ...(allow && { allow: allow.list }), ...(deny?.list.count && { deny: deny.list }) };
    if (!this.pairs.has(names.join(' '))) this.checkTogether(access, service);
    this.pairs.add(names.join(' '));
    return access;
  }

  private checkTogether({ allow, deny }: Access, service: Cursor): void {
    const before = this.total;
    this.total += (allow?.count ?? 0) + (deny?.count ?? 0);
    if (this.total > LIMITS.prefixesInAll && before <= LIMITS.prefixesInAll) {
      service.error(
        `the services' rules have more than the limit of ${grouped(LIMITS.prefixesInAll)} prefixes in all`,
        'Services whose "allow" and "deny" are both alike count once. Share more, or merge prefixes.',
      );
    }
    if (!allow || !deny) return;
    const allowed = new Set(unpackPrefixes(allow));
    const both = unpackPrefixes(deny).filter((key) => allowed.has(key));
    const others = both.length > 1 ? ` (as are ${counted(both.length - 1, 'other')})` : '';
    if (both.length > 0)
      service.at('deny').warn(`${formatKey(both[0])} is in "allow" too${others}; "deny" wins.`);
  }

  private readList(
    entries: Entry[],
    cursor: Cursor,
  ): { list: PrefixList; families: Set<number> } | undefined {
    if (this.total > LIMITS.prefixesInAll) return undefined;
    const keys = new Set<PrefixKey>();
    const files = new Set<string>();
    let isWhole = true;
    for (const [index, each] of entries.entries()) {
      const place = entries.length > 1 ? cursor.at(index) : cursor;
      if (!('file' in each)) {
        each.keys.forEach((key) => keys.add(key));
        if (each.hasHostBits) place.warn(hostBitsWarning(each.keys[0]));
      } else if (!files.has(each.file)) {
        files.add(each.file);
        isWhole = this.readFile(each.file, keys, place) && isWhole;
      }
      if (keys.size <= LIMITS.prefixes) continue;
      const cause = `this has more than the limit of ${grouped(LIMITS.prefixes)} prefixes`;
      return void cursor.error(cause, 'Merge neighbouring ones, or remove some.');
    }
    const all = [...keys];
    return isWhole ? { list: packPrefixes(all), families: new Set(all.map(familyOfKey)) } : undefined;
  }

  /** Adds the file's prefixes to `keys`. Returns whether all of it could be read. */
  private readFile(file: string, keys: Set<PrefixKey>, cursor: Cursor): boolean {
    const path = this.folder.pathOf(file);
    let source: Source;
    try {
      source = readSource(path, this.folder.read(path, LIMITS.fileOctets).bytes);
    } catch (error) {
      if (!(error instanceof UnreadableFile)) throw error;
      cursor.error(
        `${quote(file)} is not an address or a prefix, and the file ${quote(path, 200)} cannot be read: ${error.message}`,
        error.remedy ?? "Host names are not looked up. A relative path starts at the configuration's folder.",
      );
      return false;
    }
    return readPrefixFile(source, keys, cursor);
  }
}

/** Keeps a file's name apart from the keys and commas around it. */
const quoteWhole = (file: string): string => JSON.stringify(file);

const textsOf = oncePer((list: PrefixList) => unpackPrefixes(list).map(formatKey));

/** The fields of conf.json. What came from a file is written out. */
export function accessJson({ access, limit }: Service): Record<string, unknown> {
  return {
    allow: access?.allow && textsOf(access.allow),
    deny: access?.deny && textsOf(access.deny),
    limit: limit && { new_per_source: limit.newPerSource },
  };
}

const summaryOf = oncePer((list: PrefixList) => {
  const keys = unpackPrefixes(list);
  if (list.count <= SHOWN_PREFIXES) return keys.map(formatKey).join(', ');
  const ipv4 = keys.filter((key) => familyOfKey(key) === 4).length;
  return `${grouped(list.count)} prefixes (${grouped(ipv4)} IPv4, ${grouped(list.count - ipv4)} IPv6)`;
});

/** Rows for `check`. */
export function describeAccess({ access, limit }: Service): [string, string][] {
  const rows: [string, string][] = [];
  if (access?.allow) rows.push(['allow', `${summaryOf(access.allow)}; nobody else`]);
  if (access?.deny) rows.push(['deny', summaryOf(access.deny)]);
  if (limit) {
    const rate = counted(limit.newPerSource, 'new connection');
    rows.push(['limit', `${rate} a second from each IPv4 address or IPv6 /64`]);
  }
  return rows;
}
