// What `allow` and `deny` say of one address. The program gets the same from the trees of src/compile/access.ts.

import type { Access, PrefixList } from '../model.js';
import { oncePer } from './once.js';
import { digitsOfKey, keyOf, readPrefixKey, unpackPrefixes } from './prefix-list.js';

const keysOf = oncePer((list: PrefixList) => new Set(unpackPrefixes(list)));

/** The longest match decides, and "deny" wins a tie. */
export function allows({ allow, deny }: Access, address: string): boolean {
  const digits = digitsOfKey(readPrefixKey(address).key);
  const lengths = Array.from({ length: 4 * digits.length + 1 }, (_, length) => length);
  const longest = (list?: PrefixList): number =>
    list ? lengths.findLastIndex((length) => keysOf(list).has(keyOf(digits, length))) : -1;
  const [allowed, denied] = [longest(allow), longest(deny)];
  return allowed > denied || (!allow && denied < 0);
}
