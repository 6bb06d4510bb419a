// The configuration that `init` writes, and what is left to do.

import { randomBytes } from 'node:crypto';
import { formatEndpoint } from '../../config/values/address.js';
import { parseConfig } from '../../config/index.js';
import type { Service } from '../../config/model.js';
import { NGINX_CID_LENGTH } from '../../config/service/stamp-fit.js';
import { shellWord } from '../../config/values/text.js';
import { readListenAddress, readServerAddress } from '../../config/values/readers.js';
import { UsageError } from '../../errors.js';
import { readEach } from '../option-values.js';

export interface StarterOptions {
  listen?: string[];
  server?: string[];
  for?: 'nginx';
}

const SCHEMA_URL = new URL('../../../schema/conf.schema.json', import.meta.url);
const EXAMPLE = { listen: ['192.0.2.10:443'], server: ['192.0.2.21:8443', '192.0.2.22:8443'] };
const FOR_STAMP = { sid_len: 2, nonce_len: 5, extra_len: 12 };
const FOR_LIBRARY = { sid_len: 2, nonce_len: 14 };

export function starter(options: StarterOptions, path: string): { text: string; advice: string[] } {
  const isExample = !options.listen && !options.server;
  const { listen, server } = isExample ? EXAMPLE : options;
  if (!listen || !server)
    throw new UsageError(
      `--${listen ? 'server' : 'listen'} is missing`,
      'Give both --listen and --server, or neither for an example.',
    );

  const listeners = readEach('--listen', listen, readListenAddress).map(({ text }) => text);
  const forNginx = options.for === 'nginx';
  // A SID that its server does not issue would only raise alarms.
  const hasSids = forNginx || isExample;
  const service = {
    name: 'web',
    listen: listeners.length === 1 ? listeners[0] : listeners,
    protocols: ['quic', 'tcp'],
    forward: 'nat',
    ...(hasSids && {
      cid_configs: [
        { conf_id: 0, ...(forNginx ? FOR_STAMP : FOR_LIBRARY), key: randomBytes(16).toString('hex') },
      ],
    }),
    ...(forNginx && { learn_cids: { cid_len: NGINX_CID_LENGTH } }),
    servers: readEach('--server', server, readServerAddress).map((endpoint, index) => ({
      name: `web-${index + 1}`,
      address: formatEndpoint(endpoint),
      ...(hasSids && { sid: (index + 1).toString(16).padStart(4, '0') }),
    })),
  };
  const text = `${JSON.stringify({ $schema: SCHEMA_URL.href, services: [service] }, null, 2)}\n`;
  if (isExample)
    return { text, advice: [`Put in your addresses, then run: quiclb-xdp check ${shellWord(path)}`] };
  const [parsed] = parseConfig(text, 'the new configuration').config.services;
  return {
    text,
    advice: [
      'Next:',
      '',
      ...(forNginx ? nginxSteps(parsed, path) : otherSteps(parsed)),
      '',
      ...balancerSteps(path),
    ],
  };
}

function portsOf({ servers, listen }: Service): number[] {
  return [...new Set(servers.flatMap(({ port }) => port ?? listen.map((endpoint) => endpoint.port)))];
}

function nginxSteps(service: Service, path: string): string[] {
  const hosts = new Set(service.servers.map(({ address }) => (address.includes(':') ? '[::]:' : '')));
  const sockets = portsOf(service).flatMap((port) => [...hosts].map((host) => `${host}${port}`));
  return [
    'On each server:',
    '  1. Have these in nginx.conf, and restart nginx:',
    '       quic_bpf on;    # in the main context',
    ...sockets.flatMap((socket) => [
      `       listen ${socket} quic reuseport;`,
      `       listen ${socket} ssl;`,
    ]),
    '       quic_active_connection_id_limit 4;',
    `  2. Copy ${path}, which holds a key, to /etc/quiclb-xdp/conf.json.`,
    '  3. Run this now, and after each start of nginx, as the .deb has systemd do:',
    '       sudo quiclb-xdp stamp',
  ];
}

function otherSteps(service: Service): string[] {
  return [
    `On each server, serve QUIC and TCP on port ${portsOf(service).join(', ')}. It needs nothing else.`,
    'Its connections will survive a NAT rebinding, but not a migration. For that it',
    'must issue routable connection IDs, as nginx does with --for nginx.',
  ];
}

function balancerSteps(path: string): string[] {
  return [
    'On this host, with each interface that faces clients or servers:',
    `  sudo quiclb-xdp attach IFACE -c ${shellWord(path)}`,
    'And while that runs:',
    '  sudo quiclb-xdp doctor',
  ];
}
