// The "tunnel" section, for `ipip`, `gue` and `join`.

import { DEFAULTS } from '../defaults.js';
import { tunnels, type ForwardMode, type Tunnel } from '../model.js';
import type { KeyReader } from '../read/keys.js';
import type { Cursor } from '../read/problems.js';
import type { ServiceInput } from '../schema.js';
import { familyOf } from '../values/address.js';

type TunnelInput = NonNullable<ServiceInput['tunnel']>;

const KEY_OCTETS = 16;

export function buildTunnel(
  input: TunnelInput = {},
  forward: ForwardMode | undefined,
  keys: KeyReader,
  cursor: Cursor,
): Tunnel {
  const { port = DEFAULTS.tunnelPort, source: sources = [] } = input;
  if (sources.length === 2 && familyOf(sources[0].address) === familyOf(sources[1].address)) {
    cursor
      .at('source')
      .error('both sources are of one family', 'Give at most one for IPv4 and one for IPv6.');
  }
  const warnOfNoEffect = (field: keyof TunnelInput, modes: string): void =>
    cursor.at(field).warn(`this has no effect with forward ${forward}, only with ${modes}.`);
  if (port !== DEFAULTS.tunnelPort && forward !== 'gue' && forward !== 'join')
    warnOfNoEffect('port', 'gue and join');
  if (sources.length > 0 && !tunnels(forward)) warnOfNoEffect('source', 'ipip and gue');
  if (forward === 'join')
    return {
      port,
      sources,
      keys: readKeys(input, keys, cursor),
      return: input.return ?? DEFAULTS.tunnelReturn,
    };

  for (const field of ['key', 'key_file', 'return'] as const) if (input[field]) warnOfNoEffect(field, 'join');
  keys.sawInlineKey ||= input.key !== undefined;
  return { port, sources };
}

function readKeys(
  { key = [], key_file: files = [] }: TunnelInput,
  keys: KeyReader,
  cursor: Cursor,
): Buffer[] {
  const count = Math.max(key.length, files.length);
  if (count === 0 && cursor.isSound) {
    cursor
      .at('key')
      .error(
        'forward join needs a key, which the balancers and the servers share',
        `Add "tunnel": { "key_file": "tunnel.key" }, and make that file with: openssl rand -hex ${KEY_OCTETS}`,
      );
  }
  return Array.from({ length: count }, (_, at) =>
    keys.read('key', key[at], files[at], KEY_OCTETS, cursor),
  ).filter((each) => each !== undefined);
}
