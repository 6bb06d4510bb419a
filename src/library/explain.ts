// Where a CID goes in one service, and why.

import { formatEndpoint } from '../config/values/address.js';
import type { Service } from '../config/model.js';
import { counted, listed } from '../config/values/text.js';
import { routableLength } from '../quic/cid/config.js';
import {
  type CidEncoding,
  type CidFormat,
  configIdOf,
  decodeCid,
  type UnroutableCid,
} from '../quic/cid/index.js';

/** The library's reasons, as every command spells them. */
const REASONS = {
  'too-short': 'too_short',
  'unknown-config': 'unknown_config',
  'reserved-config': 'reserved_config',
} as const;

/** The fields of `cid decode --json`, which holds no key. */
export interface CidExplanation {
  readonly service: string;
  readonly format: CidFormat;
  readonly conf_id?: number;
  readonly encoding?: CidEncoding;
  readonly sid?: string;
  readonly nonce?: string;
  /** The octets after the nonce, which routing ignores. */
  readonly extra?: string;
  readonly server?: { readonly name: string; readonly address: string; readonly down: boolean };
  readonly unroutable?: (typeof REASONS)[UnroutableCid['unroutable']] | 'no_configs' | 'unknown_sid';
  readonly why: string;
}

/** `cid` has at least one octet. */
export function explainCid(service: Service, cid: Buffer): CidExplanation {
  const about = { service: service.name, format: service.cidFormat };
  if (service.cidConfigs.length === 0) {
    return { ...about, unroutable: 'no_configs', why: 'the service has no cid_configs' };
  }
  const decoded = decodeCid(service.cidConfigs, cid);
  if ('unroutable' in decoded) {
    const id = configIdOf(service.cidFormat, cid);
    const unroutable = REASONS[decoded.unroutable];
    return { ...about, conf_id: id, unroutable, why: whyUndecodable(service, id, cid, decoded) };
  }

  const { config, sid, nonce } = decoded;
  const fields = {
    ...about,
    conf_id: config.id,
    encoding: config.encoding,
    sid: sid.toString('hex'),
    nonce: nonce.toString('hex'),
    extra: cid.toString('hex', routableLength(config)),
  };
  const server = service.servers.find(({ sids }) =>
    sids.some((id) => id.configId === config.id && id.sid.equals(sid)),
  );
  const lookup = service.lookups?.find(({ sidFromAddress }) => sidFromAddress);
  if (!server && lookup) {
    const ending = sid.length <= 4 ? `${sid.join('.')} (${fields.sid} in hex)` : `${fields.sid} in hex`;
    return {
      ...fields,
      why: `it names the server of ${lookup.name} whose address ends in ${ending}, if DNS has one`,
    };
  }
  if (!server) {
    const causes = config.key
      ? 'a client made the CID up, or the key or lengths differ'
      : 'a client may have made the CID up';
    return {
      ...fields,
      unroutable: 'unknown_sid',
      why: `no server has this server ID in config ${config.id}: ${causes}`,
    };
  }
  const { name, down } = server;
  return {
    ...fields,
    server: { name, address: formatEndpoint(server), down },
    why: `it has this server ID in config ${config.id}${down ? ', and keeps its connections although it is down' : ''}`,
  };
}

function whyUndecodable(
  { cidConfigs }: Service,
  id: number,
  cid: Buffer,
  { unroutable }: UnroutableCid,
): string {
  const config = cidConfigs.find((config) => config.id === id);
  if (config) {
    return `it has ${counted(cid.length, 'octet')}, and config ${id} needs ${routableLength(config)}`;
  }
  if (unroutable === 'reserved-config')
    return `its first octet names config ${id}, which is reserved for unroutable CIDs`;
  return `its first octet names config ${id}, and the service has only ${listed(
    cidConfigs.map((config) => config.id),
    'and',
  )}`;
}
