// nginx's `quic_host_key` files: one for each server, or one that a service's servers share.

import type { TokenFormat } from '../../quic/token/config.js';
import type { KeyReader } from '../read/keys.js';
import type { Lookup, Retry, Server } from '../model.js';
import type { Cursor } from '../read/problems.js';
import type { ServiceInput } from '../schema.js';
import { counted, quote } from '../values/text.js';

interface HostKeyInput {
  readonly host_key?: Buffer | readonly Buffer[];
  readonly host_key_file?: string | readonly string[];
}

/** `holder` is a server or a "retry" section. `format` is null where the service has no Retry. */
export function readHostKeys(
  input: HostKeyInput,
  format: TokenFormat | null,
  keys: KeyReader,
  holder: Cursor,
): Buffer[] {
  if (!holder.at('host_key').isSound || !holder.at('host_key_file').isSound) return [];
  const { host_key: inline, host_key_file: files } = input;
  if (!inline && !files) return [];
  const cursor = holder.at(inline ? 'host_key' : 'host_key_file');
  if (format !== 'nginx') {
    if (format) cursor.error(`token_format ${format} uses no host key`, 'Set "token_format": "nginx".');
    else
      cursor.error('only Retry uses a host key', 'Add "retry": { "token_format": "nginx" } to the service.');
    return [];
  }
  if (inline && files) cursor.error('both host_key and host_key_file are given', 'Keep one of the two.');
  if (inline) {
    keys.sawInlineKey = true;
    return [inline].flat();
  }
  return [files ?? []].flat().flatMap((file) => {
    const bytes = keys.readFile(file, cursor);
    if (bytes?.length === 0)
      cursor.error('the host key file is empty', "Copy the server's quic_host_key file.");
    return bytes ? [bytes] : [];
  });
}

/** For a service with nginx's tokens: every server needs a key, and should have its own. */
export function checkHostKeys(
  input: ServiceInput,
  retry: Retry,
  { servers, lookups }: { servers: readonly Server[]; lookups: readonly Lookup[] },
  service: Cursor,
): void {
  const [list, shared] = [service.at('servers'), service.at('retry', 'host_key_file')];
  const namesKey = (holder?: HostKeyInput): boolean => Boolean(holder?.host_key ?? holder?.host_key_file);
  if (list.isSound && service.at('retry').isSound && !namesKey(input.retry)) {
    const index = input.servers.findIndex((server) => !namesKey(server));
    if (index >= 0) {
      (input.servers.some(namesKey) ? list.at(index, 'host_key_file') : shared).error(
        "token_format nginx needs each server's host key",
        'Give each server a "host_key_file" that names its quic_host_key file.',
      );
    }
  }

  // Entries that differ only in their port are taken for one nginx.
  const usersOf = new Map<string, Map<string, string>>();
  for (const { hostKey = retry.token.hostKeys[0], address, name } of servers) {
    const key = hostKey?.toString('hex');
    if (key) usersOf.set(key, (usersOf.get(key) ?? new Map()).set(address, name));
  }
  const risk =
    "nginx derives its stateless resets from that key, so each of them can end the others' connections.";
  if (lookups.length > 0) list.warn(`the servers of ${quote(lookups[0].name)} share one host key. ${risk}`);
  const sharers = [...usersOf.values()].find(({ size }) => size > 1);
  if (!sharers) return;
  const [first] = sharers.values();
  list.warn(
    `${quote(first)} shares its host key with ${counted(sharers.size - 1, 'other server')}. ${risk} ` +
      'Give each nginx its own quic_host_key, and name it in that server\'s "host_key_file".',
  );
}
