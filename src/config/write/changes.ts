// A configuration without its keys, and how two differ. Both go by the form of conf.json, and so know every field.

import { isDeepStrictEqual } from 'node:util';
import { isObject } from '../read/fields.js';
import type { Config, PrefixList } from '../model.js';
import { oncePer } from '../values/once.js';
import { formatKey, unpackPrefixes, type PrefixKey } from '../values/prefix-list.js';
import { counted, printable } from '../values/text.js';
import { toConfJson, withoutAccess } from './to-conf-json.js';

const HIDDEN = '<hidden>';
const SECRET_FIELD = /^(\w+_)?(key|iv)$/;
const MAX_LISTED_VALUES = 8;

/** The lists whose members have an identity: what one is called, and the fields that can identify it. */
const MEMBERS: Record<string, [noun: string, ...identifiers: string[]] | undefined> = {
  services: ['service', 'name'],
  servers: ['server', 'name', 'address', 'srv'],
  cid_configs: ['CID config', 'conf_id'],
  keys: ['key', 'seq'],
};

export function withoutKeys(json: unknown, indent?: number): string {
  return JSON.stringify(json, (name, value) => (SECRET_FIELD.test(name) ? HIDDEN : value), indent);
}

/** One line for each thing that is added (+), removed (-) or changed (~). */
export function describeChanges(before: Config, after: Config): string[] {
  const [old, next] = [before, after].map(comparable);
  return [...compareFields([], old, next)].map(printable);
}

type Fields = Record<string, unknown>;

/** Access rules stay packed: written out for each service, they can take gigabytes. */
function comparable(config: Config): Fields {
  const json = toConfJson(withoutAccess(config), { explicit: true });
  const services = (json.services as Fields[]).map((each, at) => ({
    ...each,
    ...config.services[at].access,
  }));
  return { ...json, services };
}

function* compareFields(path: readonly string[], before: Fields, after: Fields): Generator<string> {
  for (const name of new Set([...Object.keys(before), ...Object.keys(after)])) {
    const [old, next] = [before[name], after[name]];
    const subject = [...path, name].join(': ');
    if (isDeepStrictEqual(old, next)) continue;
    if (SECRET_FIELD.test(name))
      yield `${old === undefined ? '+' : next === undefined ? '-' : '~'} ${subject} ${HIDDEN}`;
    else if (name === 'allow' || name === 'deny')
      yield* comparePrefixes(
        subject,
        (old ?? NO_PREFIXES) as PrefixList,
        (next ?? NO_PREFIXES) as PrefixList,
      );
    else if (MEMBERS[name])
      yield* compareMembers(path, name, (old ?? []) as Fields[], (next ?? []) as Fields[]);
    else if (old === undefined) yield `+ ${subject} ${show(next)}`;
    else if (next === undefined) yield `- ${subject} ${show(old)}`;
    else if (isObject(old) && isObject(next)) yield* compareFields([...path, name], old, next);
    else if (Array.isArray(old) || Array.isArray(next))
      yield* compareLists(subject, [old].flat(), [next].flat());
    else yield `~ ${subject} ${show(old)} -> ${show(next)}`;
  }
}

function* compareMembers(
  path: readonly string[],
  list: string,
  before: Fields[],
  after: Fields[],
): Generator<string> {
  const [noun, ...identifiers] = MEMBERS[list] ?? [];
  const byName = (members: Fields[]): Map<string, Fields> =>
    new Map(
      members.map((each) => [
        `${noun} ${identifiers.map((field) => each[field]).find((id) => id !== undefined)}`,
        each,
      ]),
    );
  const [old, next] = [byName(before), byName(after)];
  const title = (name: string, { address }: Fields): string =>
    [...path, name].join(': ') + (address && name !== `${noun} ${address}` ? ` (${address})` : '');

  for (const [name, member] of old) if (!next.has(name)) yield `- ${title(name, member)}`;
  for (const [name, member] of next) {
    const earlier = old.get(name);
    if (earlier) yield* compareFields([...path, name], earlier, member);
    else yield `+ ${title(name, member)}`;
  }
  // The first CID config and the first key are the ones in use.
  const [was, is] = [old, next].map((members) => [...members.keys()][0]);
  if ((list === 'cid_configs' || list === 'keys') && was && is && was !== is)
    yield `~ ${[...path, is].join(': ')} is now the first`;
}

function* compareLists(subject: string, before: unknown[], after: unknown[]): Generator<string> {
  const [old, next] = [before, after].map((list) => new Set(list.map(show)));
  const removed = [...old].filter((each) => !next.has(each));
  const added = [...next].filter((each) => !old.has(each));
  if (removed.length > 0) yield `- ${subject} ${brief(removed)}`;
  if (added.length > 0) yield `+ ${subject} ${brief(added)}`;
  if (removed.length + added.length === 0) yield `~ ${subject} in another order`;
}

const NO_PREFIXES: PrefixList = { count: 0, packed: '' };

/** Names the prefixes of one list that another lacks. Empty if there are none. */
const lackedBy = oncePer((list: PrefixList) =>
  oncePer((other: PrefixList) => {
    const present = new Set<PrefixKey>(unpackPrefixes(other));
    const keys = unpackPrefixes(list).filter((key) => !present.has(key));
    return brief(keys.slice(0, MAX_LISTED_VALUES).map(formatKey), keys.length);
  }),
);

function* comparePrefixes(subject: string, before: PrefixList, after: PrefixList): Generator<string> {
  const [removed, added] = [lackedBy(before)(after), lackedBy(after)(before)];
  if (removed) yield `- ${subject} ${removed}`;
  if (added) yield `+ ${subject} ${added}`;
}

function brief(values: readonly string[], count = values.length): string {
  const more = count - MAX_LISTED_VALUES;
  return values.slice(0, MAX_LISTED_VALUES).join(', ') + (more > 0 ? ` and ${counted(more, 'other')}` : '');
}

function show(value: unknown): string {
  if (Array.isArray(value)) return brief(value.map(show));
  return typeof value === 'string' ? value : withoutKeys(value);
}
