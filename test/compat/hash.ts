// Foretells which server a new client gets. The hash has no secret, as every balancer of a fleet must choose alike.
import { hashWords } from '../../src/compile/hash.js';
import { buildMaglev, maglevSize } from '../../src/compile/maglev.js';
import { serverIdentity } from '../../src/compile/slots.js';
import { addressBytes } from '../../src/config/values/address.js';
import type { Endpoint, Server, Service } from '../../src/config/model.js';
import { u16 } from '../../testbed/frames.js';

/** For a service whose servers all take new connections, at its first address. */
export function serverChooser(service: Service): (client: Endpoint) => Server {
  const { servers, listen } = service;
  const members = servers.map((server, index) => ({
    identity: serverIdentity(service, server),
    weight: server.weight,
    slot: 1 + index,
  }));
  const maglev = buildMaglev(members, maglevSize(servers.length));
  return (client) => {
    const ports = BigInt(Buffer.concat([u16(client.port), u16(listen[0].port)]).readUInt32LE());
    const hash = hashWords(hashWords(0n, [ports, ...wordsOf(client)]), [...wordsOf(listen[0]), 0n]);
    return servers[maglev[Math.floor((Number(hash & 0xffffffffn) * maglev.length) / 2 ** 32)] - 1];
  };
}

function wordsOf({ address }: Endpoint): [bigint, bigint] {
  const octets = addressBytes(address);
  return [octets.readBigUInt64LE(0), octets.readBigUInt64LE(8)];
}
