// Which lengths, ids and ciphers each cid_format allows.

import { BLOCK_LENGTH } from '../../quic/cid/aes.js';
import type { CidConfig, CidEncoding, CidFormat } from '../../quic/cid/config.js';
import type { KeyReader } from '../read/keys.js';
import type { Cursor } from '../read/problems.js';
import type { CidConfigInput, RouteMode } from '../schema.js';

/** A connection ID has at most 20 octets, and the first holds the config id. */
const MAX_BODY_OCTETS = 19;
const MVFST_CID_OCTETS = 8;
/** After its server ID, msquic puts a partition ID of 2 octets and a payload of 7. */
const MSQUIC_NONCE_OCTETS = 9;

/** The values that a field may take, and what it is when left out. */
interface Range {
  readonly min: number;
  readonly max: number;
  readonly implied?: number;
}

const exactly = (value: number): Range => ({ min: value, max: value, implied: value });

const CONFIG_IDS: Record<CidFormat, Range> = {
  ietf: { min: 0, max: 6 },
  'nginx-quic-lb': { min: 0, max: 2 },
  'draft-07': { min: 0, max: 2 },
  mvfst: { min: 1, max: 3 },
  msquic: exactly(0),
};

/** The configs of the formats that have a fixed layout, for a service that lists none. */
export function impliedCidConfigs(format: CidFormat): CidConfigInput[] {
  if (format === 'mvfst') return [{ conf_id: 1 }, { conf_id: 2 }, { conf_id: 3 }];
  return format === 'msquic' ? [{}] : [];
}

export function hasRouteModes(format: CidFormat): boolean {
  return format === 'draft-07' || format === 'nginx-quic-lb';
}

function sidRange(format: CidFormat, mode: RouteMode, id: number): Range {
  if (format === 'mvfst') return exactly(id + 1);
  if (format === 'msquic') return exactly(4);
  if (format === 'ietf' || mode === 'block_cipher') return { min: 1, max: 15 };
  if (mode === 'plaintext') return { min: 1, max: 19 };
  return { min: 1, max: format === 'nginx-quic-lb' ? 11 : 15 };
}

export function nonceRange(format: CidFormat, mode: RouteMode, sidLength: number): Range {
  if (format === 'ietf') return { min: 4, max: 18 };
  if (format === 'mvfst') return { min: 0, max: 18, implied: MVFST_CID_OCTETS - 1 - sidLength };
  if (format === 'msquic') return { min: 0, max: 15, implied: MSQUIC_NONCE_OCTETS };
  if (mode === 'block_cipher') return exactly(BLOCK_LENGTH - sidLength);
  return mode === 'plaintext' ? { min: 0, max: 18, implied: 0 } : { min: 4, max: 16 };
}

function encodingOf(format: CidFormat, mode: RouteMode, id: number, bodyOctets: number): CidEncoding {
  if (mode === 'plaintext') return format === 'mvfst' && id === 1 ? 'mvfst-v1' : 'clear';
  if (format === 'draft-07' && mode === 'stream_cipher') return 'three-pass';
  if (bodyOctets === BLOCK_LENGTH) return 'single-pass';
  return format === 'ietf' ? 'four-pass' : 'four-pass-draft11';
}

/** The route_mode that gives this config's encoding back. */
export function routeModeOf({ encoding, key }: CidConfig): RouteMode {
  if (!key) return 'plaintext';
  return encoding === 'single-pass' ? 'block_cipher' : 'stream_cipher';
}

/** Undefined if any entry is faulty: server IDs cannot be checked against the rest alone. */
export function buildCidConfigs(
  inputs: readonly CidConfigInput[],
  format: CidFormat,
  keys: KeyReader,
  cursor: Cursor,
): CidConfig[] | undefined {
  const configs: CidConfig[] = [];
  const entries = new Map<number, Cursor>();
  inputs.forEach((input, index) => {
    const entry = cursor.at(index);
    const config = entry.isReadable ? buildCidConfig(input, format, keys, entry) : undefined;
    if (!config) return;
    const earlier = entries.get(config.id);
    if (earlier) {
      const cause = `conf_id ${config.id} is also that of ${earlier.reference}`;
      return entry.at('conf_id').error(cause, 'Give each config its own conf_id.');
    }
    entries.set(config.id, entry);
    configs.push(config);
  });
  return configs.length === inputs.length ? configs : undefined;
}

function buildCidConfig(
  input: CidConfigInput,
  format: CidFormat,
  keys: KeyReader,
  cursor: Cursor,
): CidConfig | undefined {
  const keyIsSound = cursor.at('key').isSound && cursor.at('key_file').isSound;
  const key = keyIsSound ? keys.read('key', input.key, input.key_file, 16, cursor) : undefined;
  const isKeyed = !keyIsSound || input.key !== undefined || input.key_file !== undefined;
  const mode = cursor.at('route_mode').isSound
    ? chooseMode(input.route_mode, isKeyed, format, cursor)
    : undefined;
  if (!mode) return undefined;

  const layout = hasRouteModes(format) ? `${format} ${mode}` : format;
  const within = (name: 'conf_id' | 'sid_len' | 'nonce_len', range: Range): number | undefined =>
    checkRange(input[name], range, name, layout, cursor.at(name));
  const id = within('conf_id', CONFIG_IDS[format]);
  if (id === undefined && format === 'mvfst') return undefined;
  const sidLength = within('sid_len', sidRange(format, mode, id ?? 0));
  if (sidLength === undefined) return undefined;
  const nonceLength = within('nonce_len', nonceRange(format, mode, sidLength));
  if (id === undefined || nonceLength === undefined || !cursor.at('extra_len').isSound) return undefined;

  const extraLength = input.extra_len ?? 0;
  const total = sidLength + nonceLength + extraLength;
  if (total > MAX_BODY_OCTETS) {
    cursor
      .at('nonce_len')
      .error(
        `sid_len${extraLength ? ', extra_len' : ''} and nonce_len come to ${total} octets`,
        `Make them ${MAX_BODY_OCTETS} at most, so that a connection ID fits in 20.`,
      );
    return undefined;
  }
  const encoding = encodingOf(format, mode, id, sidLength + nonceLength);
  return { format, id, encoding, sidLength, nonceLength, extraLength, ...(key && { key }) };
}

function chooseMode(
  given: RouteMode | undefined,
  isKeyed: boolean,
  format: CidFormat,
  cursor: Cursor,
): RouteMode | undefined {
  const refuse = (name: string, cause: string, remedy: string): undefined =>
    void cursor.at(name).error(cause, remedy);
  if (given && !hasRouteModes(format)) {
    const remedy = 'Remove it, or set cid_format to "draft-07" or "nginx-quic-lb".';
    return refuse('route_mode', `cid_format ${format} has no route modes`, remedy);
  }
  if (!isKeyed) {
    if (!given || given === 'plaintext') return 'plaintext';
    return refuse('key', `${given} needs a key`, 'Add "key" or "key_file".');
  }
  if (format === 'mvfst' || format === 'msquic') {
    return refuse('key', `${format} connection IDs are not encrypted`, 'Remove the key.');
  }
  if (given === 'plaintext')
    return refuse('key', 'plaintext uses no key', 'Remove the key, or choose a cipher.');
  if (!given && format === 'draft-07') {
    return refuse(
      'route_mode',
      'draft-07 has two ciphers',
      'Add "route_mode": "stream_cipher" or "block_cipher".',
    );
  }
  return given ?? 'stream_cipher';
}

function checkRange(
  given: number | undefined,
  range: Range,
  name: string,
  layout: string,
  cursor: Cursor,
): number | undefined {
  if (!cursor.isSound) return undefined;
  const value = given ?? range.implied;
  if (value !== undefined && value >= range.min && value <= range.max) return value;
  const allowed = range.min === range.max ? `${range.min}` : `${range.min} to ${range.max}`;
  if (value === undefined)
    cursor.error('this is missing', `Add "${name}" as the servers have it: ${allowed}.`);
  else cursor.error(`${layout} does not allow ${name} ${value}`, `Write ${allowed}, as the servers have it.`);
  return undefined;
}
