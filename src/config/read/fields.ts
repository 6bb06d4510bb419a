// Joins the readers of values.ts to zod. Each field has a strict JSON Schema for editors, and a
// forgiving reader whose failures carry a cause and a remedy.

import * as z from 'zod';
import { isPlainKey } from './json.js';
import { LIMITS } from '../limits.js';
import type { Cursor, Path } from './problems.js';
import { suggest } from './suggest.js';
import { grouped, listed, quote } from '../values/text.js';
import {
  BadValue,
  kindOf,
  readBoolean,
  readChoice,
  readDuration,
  readHex,
  readInteger,
  readName,
} from '../values/readers.js';

type JsonSchema = z.core.JSONSchema.JSONSchema;
type Field<Value> = z.ZodType<Value, unknown>;

function reject(context: z.core.ParsePayload, { cause, remedy }: BadValue, path: Path = []): never {
  context.issues.push({
    code: 'custom',
    input: undefined,
    message: cause,
    params: { remedy },
    path: [...path],
  });
  return z.NEVER;
}

export function field<Value>(shown: JsonSchema, read: (value: unknown) => Value): Field<Value> {
  const schema = z.unknown().transform((value, context) => {
    try {
      return read(value);
    } catch (error) {
      if (error instanceof BadValue) return reject(context, error);
      throw error;
    }
  });
  return schema.meta(shown as z.GlobalMeta);
}

export const flag = field({ type: 'boolean' }, readBoolean);

/** Of a service, a server or a group. */
export const name = field({ type: 'string', minLength: 1, maxLength: LIMITS.nameLength }, readName);

export function integer(minimum: number, maximum: number): Field<number> {
  return field({ type: 'integer', minimum, maximum }, (value) => readInteger(value, minimum, maximum));
}

export function choice<const Choice extends string>(choices: readonly Choice[]): Field<Choice> {
  return field({ type: 'string', enum: [...choices] }, (value) => readChoice(value, choices));
}

export function hex(octets?: number): Field<Buffer> {
  const pattern = `^(0x)?([0-9a-fA-F]{2}:?)${octets === undefined ? '+' : `{${octets}}`}$`;
  return field({ type: 'string', pattern }, (value) => readHex(value, octets));
}

export function duration(minMs: number, maxMs: number): Field<number> {
  const seconds: JsonSchema = { type: 'number', minimum: minMs / 1000, maximum: maxMs / 1000 };
  const text: JsonSchema = { type: 'string', pattern: '^([0-9.]+ ?(ms|[smhdw]) ?)+$' };
  return field({ anyOf: [seconds, text] }, (value) => readDuration(value, minMs, maxMs));
}

export function object<Shape extends z.ZodRawShape>(shape: Shape): z.ZodObject<Shape, z.core.$strict> {
  // The "message" of an unknown key carries the known ones to `validate`.
  const known = Object.keys(shape).join(' ');
  return z.strictObject(shape, {
    error: (issue) => (issue.code === 'unrecognized_keys' ? known : undefined),
  });
}

/** A list. Its length is checked before its items, so that an oversized one is refused at once. */
export function list<Value>(item: Field<Value>, minItems: number, maxItems: number): Field<Value[]> {
  const schema = z.preprocess(
    (value, context) => checkLength(value, minItems, maxItems, context),
    z.array(item),
  );
  return schema.meta({ minItems, maxItems });
}

/** A list, or a single item that stands for a list of one. */
export function oneOrMore<Value>(item: Field<Value>, minItems: number, maxItems: number): Field<Value[]> {
  const many = list(item, minItems, maxItems);
  const one = item.transform((value) => [value]);
  return either((value) => (Array.isArray(value) ? many : one), [item, many]);
}

/** A union whose member is chosen by the value's shape, so that errors come from that member alone. */
export function either<Value>(pick: (value: unknown) => Field<Value>, members: z.ZodType[]): Field<Value> {
  const schema = z.unknown().transform((value, context) => {
    const result = pick(value).safeParse(value);
    if (result.success) return result.data;
    context.issues.push(
      ...result.error.issues.slice(0, 1000).map((issue) => ({ ...issue, input: value }) as never),
    );
    return reject(context, UNUSABLE);
  });
  unionMembers.set(schema.def, members);
  return schema;
}

/** An object, or text that stands for one with that as its `key`. */
export function orText<Value>(full: Field<Value>, key: string): Field<Value> {
  const expand = z.unknown().transform((value) => (typeof value === 'string' ? { [key]: value } : value));
  const schema = expand.pipe(full as z.ZodType<Value, unknown>);
  unionMembers.set(schema.def, [z.string(), full]);
  return schema;
}

/** Marks a union as malformed, since its member's partial result is lost. It is not itself reported. */
const UNUSABLE = new BadValue('unusable', '');

function isSilent(issue: z.core.$ZodIssue): boolean {
  return issue.code === 'custom' && issue.message === UNUSABLE.cause;
}

/** Keyed by definition, which the copies made by `describe` share. */
const unionMembers = new WeakMap<object, z.ZodType[]>();

export function toJsonSchema(schema: z.ZodType): JsonSchema {
  return z.toJSONSchema(schema, {
    io: 'input',
    target: 'draft-7',
    override({ zodSchema, jsonSchema }) {
      const members = unionMembers.get(zodSchema._zod.def);
      if (members)
        jsonSchema.anyOf = members.map((member) => ({ ...toJsonSchema(member), $schema: undefined }));
    },
  });
}

function checkLength(value: unknown, min: number, max: number, context: z.core.ParsePayload): unknown {
  if (!Array.isArray(value)) {
    return reject(context, new BadValue(`expected a list, found ${kindOf(value)}`, 'Write a list in [ ].'));
  }
  if (value.length < min)
    return reject(context, new BadValue('the list is empty', 'Add at least one entry.'));
  if (value.length <= max) return value;
  const cause = `the list has ${grouped(value.length)} entries, and the limit is ${grouped(max)}`;
  return reject(context, new BadValue(cause, 'Remove some.'));
}

export function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

/**
 * Reports every malformed value and returns the rest, so that one run can also list the problems
 * between well-formed values. Use a part of the result only where its cursor says that it is sound.
 */
export function validate<Value>(
  schema: Field<Value>,
  document: unknown,
  top: Cursor,
  { tolerateStrayKeys = false } = {},
): Value {
  let partial: Value | undefined;
  const keepPartial = z.refine<Value>((value) => ((partial = value), true), { when: () => true });
  const issues = schema.check(keepPartial).safeParse(document).error?.issues ?? [];

  const misspelt = new Set<string>();
  for (const issue of issues) {
    if (issue.code !== 'unrecognized_keys') continue;
    const holder = top.at(...(issue.path as Path));
    for (const key of issue.keys) {
      const meant = reportUnknownKey(key, issue.message.split(' '), holder, tolerateStrayKeys);
      if (meant) misspelt.add(holder.at(meant).path.join());
    }
  }
  for (const issue of issues) {
    if (issue.code === 'unrecognized_keys') continue;
    const cursor = top.at(...(issue.path as Path));
    const value = valueAt(document, cursor.path);
    cursor.markMalformed();
    if (isSilent(issue) || (value === undefined && misspelt.has(cursor.path.join()))) continue;
    if (value === undefined) cursor.error('this is missing', `Add "${cursor.path.at(-1)}".`);
    else if (issue.code === 'custom') cursor.error(issue.message, issue.params?.remedy);
    else cursor.error(`expected an object, found ${kindOf(value)}`, 'Write its keys and values in { }.');
  }
  return partial as Value;
}

/** Words from other balancers' files, and the key that does their job here. */
const SYNONYMS: Record<string, string> = {
  backends: 'servers',
  upstreams: 'servers',
  reals: 'servers',
  vip: 'listen',
  ip: 'address',
  host: 'address',
  server_id: 'sid',
  hexsid: 'sid',
  config_id: 'conf_id',
  enc_key: 'key',
  timeout: 'idle_timeout',
  sni: 'server_name',
};

function reportUnknownKey(
  key: string,
  known: string[],
  holder: Cursor,
  tolerateStray: boolean,
): string | undefined {
  const meant = known.find((each) => each === SYNONYMS[key]) ?? suggest(key, known);
  if (tolerateStray && !meant) return void holder.at(key).warn('ignored: this key has no meaning.');
  let remedy = meant ? `Did you mean "${meant}"?` : `Remove it. The keys here are ${listed(known, 'and')}.`;
  if (key === 'port' && (known.includes('address') || known.includes('listen'))) {
    remedy = 'Write the port after the address, as in "192.0.2.1:443".';
  }
  holder.at(key).error(isPlainKey(key) ? `unknown key ${quote(key)}` : 'unknown key', remedy);
  // Checks that depend on the key that was meant would only mislead.
  if (meant) holder.at(meant).markMalformed();
  return meant;
}

/** Text that stands for an object is the value of that object's key too. */
function valueAt(document: unknown, path: Path): unknown {
  return path.reduce(
    (value, step) =>
      typeof value === 'string' ? value : (value as Record<string | number, unknown> | undefined)?.[step],
    document,
  );
}
