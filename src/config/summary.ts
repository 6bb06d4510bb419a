// What `check` prints: the configuration as it was understood, without its keys.

import type { CidConfig } from '../quic/cid/config.js';
import { formatEndpoint } from './address.js';
import type { Config, Retry, Server, Service } from './model.js';
import { counted, grouped, printable } from './text.js';
import { listenTexts } from './to-conf-json.js';
import { formatDuration } from './values.js';

type Row = [label: string, text: string];

export function summarise({ services, tableSize, natPorts, announce }: Config): string {
  const servers = services.reduce((sum, service) => sum + service.servers.length, 0);
  const totals = [
    counted(services.length, 'service'),
    counted(servers, 'server'),
    `tables of ${grouped(tableSize)} flows`,
  ];
  if (natPorts) totals.push(`nat ports ${natPorts.first}-${natPorts.last}`);
  if (announce) totals.push(`routes announced in table ${announce.table}`);
  return [...services.map(describeService), `The configuration is valid: ${totals.join(', ')}.`].join('\n\n');
}

function describeService(service: Service): string {
  const { cidConfigs, learnCids, health, retry } = service;
  const rows: Row[] = [
    ['listen', listenTexts(service.listen).join(', ')],
    ['forward', describeForward(service)],
    ...cidConfigs.map((config): Row => [`config ${config.id}`, describeCidConfig(config)]),
    [cidConfigs.length > 0 ? 'other CIDs' : 'all CIDs', learnCids ? 'by flow, and learned' : 'by flow'],
    [
      'health',
      health ? `every ${formatDuration(health.intervalMs)}, rise ${health.rise}, fall ${health.fall}` : 'off',
    ],
    ['retry', retry ? describeRetry(retry) : 'none'],
    ...service.servers.map((server): Row => ['server', describeServer(server, cidConfigs.length > 1)]),
  ];
  const lines = rows.map(([label, text]) => `  ${label.padEnd(12)}${text}`);
  return [`service ${printable(service.name)}`, ...lines].join('\n');
}

function describeForward({ forward, proxyProtocol, tunnel, idleTimeoutMs }: Service): string {
  const parts: string[] = [forward];
  if (proxyProtocol) parts.push('with a PROXY header');
  if (forward === 'gue') parts.push(`to port ${tunnel.port}`);
  if ((forward === 'gue' || forward === 'ipip') && tunnel.sources.length > 0) {
    parts.push(`from ${tunnel.sources.map(({ address, length }) => `${address}/${length}`).join(' or ')}`);
  }
  return `${parts.join(' ')}, idle timeout ${formatDuration(idleTimeoutMs)}`;
}

function describeCidConfig({
  format,
  encoding,
  key,
  sidLength,
  nonceLength,
  extraLength,
}: CidConfig): string {
  const lengths = `sid_len ${sidLength}, nonce_len ${nonceLength}${extraLength ? `, extra_len ${extraLength}` : ''}`;
  return `${format}, ${key ? `encrypted (${encoding})` : 'clear'}, ${lengths}`;
}

function describeRetry({ mode, auto, token, withoutAgent }: Retry): string {
  const rates = mode === 'auto' ? ` (on at ${auto.onRate} Initials a second, off under ${auto.offRate})` : '';
  const keys = counted(Math.max(1, token.keys.length + token.hostKeys.length), 'key');
  return `${mode}${rates}, ${token.format} tokens for ${token.lifetimeSeconds}s, ${keys}, ${withoutAgent} without the agent`;
}

function describeServer(server: Server, showConfigIds: boolean): string {
  const endpoint = formatEndpoint(server);
  const sids = server.sids.map(
    ({ configId, sid }) => `${showConfigIds ? `${configId}:` : ''}${sid.toString('hex')}`,
  );
  const parts = [server.name === endpoint ? endpoint : `${endpoint} (${printable(server.name)})`];
  if (sids.length > 0) parts.push(`sid ${sids.join(' ')}`);
  if (server.weight !== 1) parts.push(`weight ${server.weight}`);
  if (server.backup) parts.push('backup');
  if (server.down) parts.push('down');
  return parts.join(', ');
}
