// A `map` from $ssl_preread_server_name to upstreams, which a `proxy_pass` can name by its variable.

import type { Place } from '../read/problems.js';
import { BadValue } from '../values/readers.js';
import { quote } from '../values/text.js';
import { asHostName } from '../values/tls-names.js';
import type { Reviewer } from './directives.js';
import type { Directive } from './syntax.js';

const NAME_VARIABLE = 'ssl_preread_server_name';

/** An upstream or an address, and the names that lead there. */
export interface MapTarget {
  readonly target: string;
  readonly patterns: string[];
  readonly isDefault: boolean;
  readonly place: Place;
}

const variableIn = (text = ''): string | undefined =>
  /^\$(?:(\w+)|\{(\w+)\})$/.exec(text.toLowerCase())?.slice(1).join('');

/** Throws if `variable` is not one that only the server name decides. */
export function findNameMap(stream: readonly Directive[], variable: string): Directive {
  const wanted = variableIn(variable);
  const map = wanted && stream.find(({ name, args }) => name === 'map' && variableIn(args[1]) === wanted);
  if (map && variableIn(map.args[0]) === NAME_VARIABLE) return map;
  throw new BadValue(
    'this variable cannot choose the servers',
    `Name one upstream, or the variable of a map from $${NAME_VARIABLE}.`,
  );
}

export async function readNameMap({ block = [] }: Directive, reviewer: Reviewer): Promise<MapTarget[]> {
  const isSwitch = ({ name, args }: Directive): boolean =>
    args.length === 0 && (name === 'hostnames' || name === 'volatile');
  const hasWildcards = block.some((entry) => isSwitch(entry) && entry.name === 'hostnames');
  const fallback = block.find(({ name }) => name === 'default')?.args[0]?.toLowerCase();
  const targets = new Map<string, MapTarget>();
  for (const entry of block.filter((each) => !isSwitch(each))) {
    await reviewer.read(entry, 1, ([value]) => {
      const target = value.toLowerCase();
      // nginx closes such a connection, and so do we if there is no default.
      if (target === '' && !fallback) return;
      if (target === '' || target.includes('$'))
        throw new BadValue('this leads to no upstream', 'Name an upstream, or an address and port.');
      const isDefault = target === fallback;
      const known = targets.get(target) ?? { target, patterns: [], isDefault, place: entry.place };
      if (entry.name !== 'default' && !(entry.name === '' && isDefault))
        known.patterns.push(readKey(entry.name, hasWildcards));
      targets.set(target, known);
    });
  }
  return [...targets.values()];
}

function readKey(key: string, hasWildcards: boolean): string {
  if (key.startsWith('~'))
    throw new BadValue(
      'a route cannot be a regular expression',
      'Add "hostnames;" to the map, and write the name as in *.example.com.',
    );
  const prefix = /^\*?\./.exec(key)?.[0] ?? '';
  if (prefix && !hasWildcards)
    throw new BadValue(
      'without "hostnames;" this matches no name',
      'Add "hostnames;" to the top of the map.',
    );
  if (asHostName(key.slice(prefix.length)) !== undefined) return key;
  throw new BadValue(
    `${quote(key)} is not a host name, or a wildcard for the start of one`,
    'Write it as in example.com or *.example.com.',
  );
}
