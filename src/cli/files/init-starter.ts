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
  forward: 'join' | 'nat';
  for?: 'nginx';
}

const SCHEMA_URL = new URL('../../../schema/conf.schema.json', import.meta.url);
const EXAMPLE = { listen: ['192.0.2.10:443'], server: ['192.0.2.21:8443', '192.0.2.22:8443'] };
const FOR_STAMP = { sid_len: 2, nonce_len: 5, extra_len: 12 };
const FOR_LIBRARY = { sid_len: 2, nonce_len: 14 };

const freshKey = (): string => randomBytes(16).toString('hex');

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
    forward: options.forward,
    ...(options.forward === 'join' && { tunnel: { key: freshKey() } }),
    ...(hasSids && {
      cid_configs: [{ conf_id: 0, ...(forNginx ? FOR_STAMP : FOR_LIBRARY), key: freshKey() }],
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
    advice: ['Next:', '', ...serverSteps(parsed, path, forNginx), '', ...balancerSteps(path)],
  };
}

function portsOf({ servers, listen }: Service): number[] {
  return [...new Set(servers.flatMap(({ port }) => port ?? listen.map((endpoint) => endpoint.port)))];
}

function serverSteps(service: Service, path: string, forNginx: boolean): string[] {
  const joins = service.forward === 'join';
  const serve = `QUIC and TCP on port ${portsOf(service).join(', ')}`;
  if (!joins && !forNginx) return [`On each server, serve ${serve}. It needs nothing else.`];
  const join = [
    [`Allow UDP port ${service.tunnel.port} both ways between it and the balancers.`],
    ['Run this now, and from boot with the unit quiclb-xdp-join:', '  sudo quiclb-xdp join'],
  ];
  const stamp = [
    'Run this now, and after each start of nginx, as the .deb has systemd do:',
    '  sudo quiclb-xdp stamp',
  ];
  const steps = [
    forNginx ? nginxStep(service) : [`Serve ${serve}, on its own address or on a wildcard.`],
    [`Copy ${path}, which holds a key, to /etc/quiclb-xdp/conf.json.`],
    ...(joins ? join : []),
    ...(forNginx ? [stamp] : []),
  ];
  return [
    'On each server:',
    ...steps.flatMap((lines, index) =>
      lines.map((line, at) => (at === 0 ? `  ${index + 1}. ` : '     ') + line),
    ),
  ];
}

function nginxStep(service: Service): string[] {
  // A joined server gets each client in the client's own family.
  const ends = service.forward === 'join' ? service.listen : service.servers;
  const hosts = new Set(ends.map(({ address }) => (address.includes(':') ? '[::]:' : '')));
  const sockets = portsOf(service).flatMap((port) => [...hosts].map((host) => `${host}${port}`));
  return [
    'Have these in nginx.conf, and restart nginx:',
    '  quic_bpf on;    # in the main context',
    ...sockets.flatMap((socket) => [`  listen ${socket} quic reuseport;`, `  listen ${socket} ssl;`]),
    '  quic_active_connection_id_limit 4;',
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
