import type { TokenFormat, TokenKey } from '../../quic/token/config.js';
import { defaultOffRate, DEFAULTS, defaultWithoutAgent } from '../defaults.js';
import { readHostKeys } from './host-keys.js';
import type { KeyReader } from '../read/keys.js';
import { canSplice, type ForwardMode, type Protocol, type Retry } from '../model.js';
import type { Cursor } from '../read/problems.js';
import type { RetryInput } from '../schema.js';

/** The draft's tokens give the key sequence 7 bits; nginx-quic-lb's give it an octet. */
const MAX_DRAFT_KEY_SEQ = 127;

export function buildRetry(
  input: RetryInput,
  hasQuic: boolean,
  keys: KeyReader,
  cursor: Cursor,
): Retry | undefined {
  if (!cursor.at('token_format').isSound) return undefined;
  const format = input.token_format ?? DEFAULTS.tokenFormat;
  const lifetimeMs = input.lifetime ?? DEFAULTS.tokenLifetimeMs;
  if (cursor.at('lifetime').isSound && lifetimeMs % 1000 !== 0) {
    cursor.at('lifetime').error('tokens count time in whole seconds', 'Round it to a second.');
  }
  if (input.allow_versions && input.deny_versions) {
    cursor
      .at('deny_versions')
      .error('both allow_versions and deny_versions are given', 'Keep one of the two.');
  }
  return {
    mode: input.mode ?? DEFAULTS.retryMode,
    ...(cursor.at('tcp').isSound && input.tcp && { guardsTcp: true }),
    token: {
      format,
      // Cookies need none.
      keys:
        cursor.at('keys').isReadable && (hasQuic || input.keys?.length)
          ? buildTokenKeys(input.keys ?? [], format, keys, cursor.at('keys'))
          : [],
      hostKeys: readHostKeys(input, format, keys, cursor),
      lifetimeSeconds: lifetimeMs / 1000,
    },
    auto: buildAuto(cursor.at('auto').isSound ? input.auto : undefined, cursor.at('auto')),
    withoutAgent: input.without_agent ?? defaultWithoutAgent(format),
    otherVersions: input.allow_versions
      ? { policy: 'allow', versions: input.allow_versions }
      : { policy: 'deny', versions: input.deny_versions ?? [] },
  };
}

export function checkTcpGuard(
  protocols: readonly Protocol[],
  forward: ForwardMode | undefined,
  cursor: Cursor,
): void {
  if (!protocols.includes('tcp'))
    cursor.error('the service has no TCP', 'Add "tcp" to "protocols", or remove this.');
  else if (forward && !canSplice(forward))
    cursor.error(
      `with ${forward} the servers answer clients themselves, so the balancer can send no SYN cookie`,
      "Remove it, and leave SYN floods to the servers' own cookies. Or use nat, dnat or join.",
    );
}

/** Explains the case where a server behind `nat` cannot check the client address in a token. */
export function checkRetryBehindNat(retry: Retry, proxyProtocol: boolean, cursor: Cursor): void {
  const { format } = retry.token;
  if (format === 'nginx' || format === 'no-shared-state' || proxyProtocol) return;
  cursor.warn(
    `${format} tokens are bound to the client's address, which a server behind nat never sees, so it cannot ` +
      `check them${retry.mode === 'inactive' ? ' once Retry is switched on' : ''}. ` +
      'Turn the PROXY protocol on, or forward another way.',
  );
}

function buildAuto(input: RetryInput['auto'], cursor: Cursor): Retry['auto'] {
  const onRate = input?.on_rate ?? DEFAULTS.retryOnRate;
  const offRate = input?.off_rate ?? defaultOffRate(onRate);
  if (offRate > onRate) {
    cursor
      .at('off_rate')
      .error(`off_rate is above on_rate (${onRate})`, 'Lower it, or leave it out for half.');
  }
  return { onRate, offRate };
}

function buildTokenKeys(
  inputs: NonNullable<RetryInput['keys']>,
  format: TokenFormat,
  keys: KeyReader,
  list: Cursor,
): TokenKey[] {
  if (format === 'nginx') {
    if (inputs.length > 0)
      list.error('token_format nginx does not use "keys"', 'Give "host_key_file" instead.');
    return [];
  }
  if (inputs.length === 0 && format !== 'no-shared-state') {
    list.error(
      `token_format ${format} needs a key that the servers share`,
      'Add "keys": [{ "seq": 0, "key": "<32 hex digits>", "iv": "<24 hex digits>" }].',
    );
  }
  const seen = new Set<number>();
  return inputs.flatMap((input, index) => {
    const cursor = list.at(index);
    if (!cursor.isSound) return [];
    const { seq } = input;
    if (seen.has(seq)) cursor.at('seq').error(`two keys have seq ${seq}`, 'Give each key its own number.');
    seen.add(seq);
    if (seq > MAX_DRAFT_KEY_SEQ && format !== 'nginx-quic-lb') {
      cursor
        .at('seq')
        .error(`${format} tokens have no room for seq ${seq}`, `Write 0 to ${MAX_DRAFT_KEY_SEQ}.`);
    }
    const read = (name: 'key' | 'iv', octets: number): Buffer | undefined => {
      const [inline, file] = [input[name], input[`${name}_file`]];
      if (!inline && !file) cursor.at(name).error('this is missing', `Add "${name}" or "${name}_file".`);
      return keys.read(name, inline, file, octets, cursor);
    };
    const [key, iv] = [read('key', 16), read('iv', 12)];
    return key && iv ? [{ seq, key, iv }] : [];
  });
}
