// nginx's `allow` and `deny`, of which the first match decides, as rules of which the longest does.

import {
  digitsOfKey,
  EVERY_ADDRESS,
  formatKey,
  keyOf,
  lengthOfKey,
  readPrefixKey,
  type PrefixKey,
} from '../values/prefix-list.js';
import type { Reviewer } from './directives.js';
import type { Origins } from './origins.js';
import type { Directive } from './syntax.js';

export const ACCESS_DIRECTIVES = ['allow', 'deny'];

export interface AccessLists {
  readonly allow?: string[];
  readonly deny?: string[];
}

function readTarget([text]: readonly string[]): readonly PrefixKey[] {
  if (text.toLowerCase() === 'all') return EVERY_ADDRESS;
  return text.toLowerCase() === 'unix:' ? [] : [readPrefixKey(text).key];
}

/**
 * A rule within an earlier one never matches. Without those, the earlier of two rules that match is
 * also the longer. Returns undefined for a block that has no rules, and so inherits them.
 */
export async function translateAccess(
  block: readonly Directive[],
  reviewer: Reviewer,
  origins: Origins,
): Promise<AccessLists | undefined> {
  const directives = block.filter(({ name }) => ACCESS_DIRECTIVES.includes(name));
  if (directives.length === 0) return undefined;

  const rules = new Map<PrefixKey, string>();
  const lengths = new Set<number>();
  const add = (key: PrefixKey, verdict: string): boolean => {
    const [digits, length] = [digitsOfKey(key), lengthOfKey(key)];
    for (const shorter of lengths) if (shorter <= length && rules.has(keyOf(digits, shorter))) return false;
    rules.set(key, verdict);
    lengths.add(length);
    return true;
  };
  for (const directive of directives) {
    const keys = (await reviewer.read(directive, 1, readTarget)) ?? [];
    if (keys.length > 0 && keys.filter((key) => add(key, directive.name)).length === 0)
      reviewer.findings.warn(directive.place, 'ignored: an earlier rule matches all of these addresses.');
  }

  const verdicts = new Set(rules.values());
  if (!verdicts.has('deny')) return {};
  // nginx lets in whoever matches no rule.
  if (verdicts.has('allow')) for (const key of EVERY_ADDRESS) add(key, 'allow');
  const texts = (verdict: string): string[] =>
    origins.mark(
      [...rules].filter(([, each]) => each === verdict).map(([key]) => formatKey(key)),
      directives[0].place,
    );
  return { allow: verdicts.has('allow') ? texts('allow') : undefined, deny: texts('deny') };
}
