// nginx-quic-lb's route settings and server IDs, as conf.json's cid_configs and sid.

import type { Findings } from '../read/problems.js';
import { counted } from '../values/text.js';
import { textKeyAsHex, type LbEntry } from './lb-file.js';
import type { Origins } from './origins.js';
import type { Peer } from './upstream.js';

export interface Routing {
  readonly cidConfigs: object[];
  /** For each peer in turn, its IDs in hex by conf_id. */
  readonly sids: Record<number, string[]>[];
}

export function translateRouting(
  entries: readonly LbEntry[],
  peers: readonly Peer[],
  origins: Origins,
  findings: Findings,
): Routing {
  const routed = entries.flatMap(readRoute);
  const declaredLengths = new Set(routed.map((route) => route.sidLength));
  const sids = peers.map((): Record<number, string[]> => ({}));

  const cidConfigs = routed.map(({ entry, sidLength: declared, key }) => {
    const { conf_id: id, route_mode: mode, route_ctx: context } = entry;
    const holder = context ? entry.cursor.at('route_ctx') : entry.cursor;
    // The original ignores sid_len when it matches: it compares as many octets as each server's ID has.
    // The shortest ID that is not meant for another config therefore tells the servers apart.
    const serves = (sid: Buffer): boolean => sid.length === declared || !declaredLengths.has(sid.length);
    const lengths = [...new Set(peers.flatMap((peer) => peer.sids.filter(serves).map((sid) => sid.length)))];
    const sidLength = lengths.length > 0 ? Math.min(...lengths) : declared;
    if (lengths.some((length) => length !== declared)) {
      const odd = peers.find((peer) => peer.sids.some((sid) => serves(sid) && sid.length !== declared));
      findings.warn(
        odd?.place ?? holder.place,
        `this server ID does not have the ${counted(declared, 'octet')} of config ${id}'s sid_len. nginx-quic-lb goes by ` +
          `the IDs themselves, so servers are told apart by their first ${counted(sidLength, 'octet')}.`,
      );
    }
    peers.forEach((peer, index) => {
      const own = peer.sids.filter(serves).map((sid) => sid.toString('hex', 0, sidLength));
      if (own.length > 0) sids[index][id] = own;
    });

    // A cipher works on the ID and the nonce together, so their sum must stay as declared.
    const nonceLength =
      key && context?.nonce_len !== undefined ? context.nonce_len + declared - sidLength : undefined;
    return origins.mark(
      { conf_id: id, route_mode: mode, sid_len: sidLength, nonce_len: nonceLength, key },
      entry.cursor.place,
      {
        conf_id: entry.cursor.at('conf_id').place,
        sid_len: holder.at('sid_len').place,
        nonce_len: holder.at('nonce_len').place,
        key: holder.at('enc_key').place,
      },
    );
  });
  return { cidConfigs, sids };
}

/** Nothing for an entry that routes no packet by its connection ID. */
function readRoute(entry: LbEntry): { entry: LbEntry; sidLength: number; key?: string }[] {
  const { route_mode: mode, route_ctx: context, cursor } = entry;
  const sidLength = context?.sid_len ?? entry.sid_len;
  if (sidLength === undefined) {
    cursor.error('this entry has no sid_len', 'Add "route_ctx": { "sid_len": ... }.');
    return [];
  }
  if (mode === 'plaintext') return [{ entry, sidLength }];
  if (!context) {
    cursor.warn(
      `this ${mode} entry has no key, so its packets are routed by flow, not by server ID, as in nginx-quic-lb.`,
    );
    return [];
  }
  const keyCursor = cursor.at('route_ctx', 'enc_key');
  if (context.enc_key === undefined) {
    keyCursor.error(`${mode} needs a key`, 'Add "enc_key".');
    return [];
  }
  const isHex = context.use_hex ?? entry.use_hex;
  const key = isHex
    ? context.enc_key
    : textKeyAsHex(context.enc_key, 16, keyCursor, ', or 32 hex digits with "use_hex": true');
  return key === undefined ? [] : [{ entry, sidLength, key }];
}
