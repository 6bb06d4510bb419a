import type { CidConfig } from '../../quic/cid/config.js';
import { addressBytes, familyOf } from '../values/address.js';
import type { ServerId } from '../model.js';
import type { Cursor } from '../read/problems.js';
import type { ServerInput } from '../schema.js';
import { counted, listed } from '../values/text.js';

/** The configs that a plain `sid` serves, with the octets that it has in each. */
export function spreadSid(digits: string, configs: readonly CidConfig[]): ServerId[] {
  return configs.flatMap(({ format, id, sidLength }) => {
    // mvfst's server ID is one number, which each version writes in its own width.
    const fitted = format === 'mvfst' ? digits.replace(/^0+/, '').padStart(2 * sidLength, '0') : digits;
    return fitted.length === 2 * sidLength ? [{ configId: id, sid: Buffer.from(fitted, 'hex') }] : [];
  });
}

/** For `"sid": "address"`: the last octets of the address, after zeros if a config takes more than it has. */
export function addressSids(address: string, configs: readonly CidConfig[]): ServerId[] {
  const octets = addressBytes(address).subarray(familyOf(address) === 4 ? 12 : 0);
  return configs
    .map(({ id, sidLength }) => ({
      configId: id,
      sid: Buffer.concat([Buffer.alloc(sidLength), octets]).subarray(-sidLength),
    }))
    .sort((a, b) => a.configId - b.configId);
}

/** The IDs of a server that is given none: msquic uses its IPv4 address. */
function impliedSids(address: string, configs: readonly CidConfig[]): ServerId[] {
  if (configs[0]?.format !== 'msquic' || familyOf(address) !== 4) return [];
  return [{ configId: 0, sid: addressBytes(address).subarray(12) }];
}

/** Hands out the server IDs of one service, each to one server. */
export class ServerIds {
  private readonly owners = new Map<string, Cursor>();

  constructor(private readonly configs: readonly CidConfig[]) {}

  /** A server's IDs, ordered by config id. */
  assign(input: ServerInput['sid'], address: string, server: Cursor): ServerId[] {
    const cursor = server.at('sid');
    const wanted =
      input === undefined ? impliedSids(address, this.configs) : this.read(input, address, cursor);
    return wanted.filter((id) => this.claim(id, server)).sort((a, b) => a.configId - b.configId);
  }

  /** For an entry that stands for servers in DNS: whether each gets its ID from its address. */
  areByAddress(input: ServerInput['sid'], entry: Cursor): boolean {
    if (input === undefined) return this.configs[0]?.format === 'msquic';
    if (input === 'address') return this.read(input, '::', entry.at('sid')).length > 0;
    if (Object.keys(input).length > 0) {
      entry
        .at('sid')
        .error(
          'a name can stand for several servers, which cannot share a server ID',
          'Write "sid": "address", or give the IP address of this server.',
        );
    }
    return false;
  }

  private read(input: NonNullable<ServerInput['sid']>, address: string, cursor: Cursor): ServerId[] {
    if (this.configs.length === 0 && Object.keys(input).length > 0) {
      cursor.error(
        'the service has no cid_configs, so no connection ID can name this server',
        'Add "cid_configs" to the service, or remove "sid".',
      );
      return [];
    }
    if (input === 'address') return addressSids(address, this.configs);
    if (Array.isArray(input)) return this.fit(input, this.configs, cursor);
    return Object.entries(input).flatMap(([id, sids]) => {
      const config = this.configs.find((each) => String(each.id) === id);
      if (config) return this.fit(sids, [config], cursor.at(id));
      const ids = this.configs.map((each) => `"${each.id}"`);
      cursor.at(id).error('no entry of cid_configs has this conf_id', `Use ${listed(ids, 'or')}.`);
      return [];
    });
  }

  private fit(sids: string[], configs: readonly CidConfig[], cursor: Cursor): ServerId[] {
    return sids.flatMap((digits, index) => {
      const ids = spreadSid(digits, configs);
      if (ids.length > 0) return ids;
      const lengths = [...new Set(configs.map((config) => config.sidLength))].sort((a, b) => a - b);
      const size =
        digits.length % 2 ? counted(digits.length, 'hex digit') : counted(digits.length / 2, 'octet');
      (sids.length > 1 ? cursor.at(index) : cursor).error(
        `the server ID has ${size}, but sid_len is ${listed(lengths, 'or')}`,
        `Write ${listed(
          lengths.map((length) => 2 * length),
          'or',
        )} hex digits, with leading zeros.`,
      );
      return [];
    });
  }

  private claim({ configId, sid }: ServerId, server: Cursor): boolean {
    const identity = `${configId}/${sid.toString('hex')}`;
    const owner = this.owners.get(identity);
    if (!owner) this.owners.set(identity, server);
    else if (owner !== server) {
      server
        .at('sid')
        .error(`this server ID is also that of ${owner.reference}`, 'Give each server its own sid.');
    }
    return !owner;
  }
}
