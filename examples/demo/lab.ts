// The demo's network: a client, a balancer and three servers on one switch.

import { randomBytes } from 'node:crypto';
import { chmodSync } from 'node:fs';
import { type Host, Network } from '../../test/support/netns.js';

export const SERVICE = '192.0.2.10:443';
export const CLIENT_ADDRESSES = ['192.0.2.101', '192.0.2.102'];
export const FILE_OCTETS = 1_000_000;

export interface Lab {
  readonly net: Network;
  readonly client: Host;
  readonly balancer: Host;
  readonly servers: readonly Host[];
  readonly configFile: string;
  /** What the servers serve. */
  readonly file: string;
}

export function buildLab(): Lab {
  const net = new Network();
  const lan = net.bridge('lan');
  const plug = (name: string, ...addresses: string[]): Host =>
    lan.connect(
      net.host(name),
      addresses.map((address) => `${address}/24`),
    ).host;

  const servers = [1, 2, 3].map((n) => ({ name: `web-${n}`, address: `192.0.2.2${n}`, sid: `000${n}` }));
  const service = {
    name: 'web',
    listen: SERVICE,
    cid_configs: [{ conf_id: 0, sid_len: 2, nonce_len: 8, key: randomBytes(16).toString('hex') }],
    servers,
    retry: { mode: 'inactive', token_format: 'no-shared-state' },
  };
  const configFile = net.file('conf.json', { services: [service] });
  chmodSync(configFile, 0o600);

  return {
    net,
    client: plug('client', ...CLIENT_ADDRESSES),
    balancer: plug('balancer', SERVICE.split(':')[0]),
    servers: servers.map(({ name, address }) => plug(name, address)),
    configFile,
    file: net.file('download.bin', randomBytes(FILE_OCTETS)),
  };
}
