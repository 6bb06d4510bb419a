// What `check` prints: the configuration as it was understood, without its keys.

import type { CidConfig } from '../../quic/cid/config.js';
import { describeAccess } from '../service/access.js';
import { formatEndpoint, formatPrefix } from '../values/address.js';
import { DEFAULTS } from '../defaults.js';
import { dnsProbeOf } from '../service/checks.js';
import { describeHealth } from '../service/health.js';
import { familiesOf, recordsName } from '../service/lookups.js';
import {
  datagramProtocol,
  searchBudget,
  tunnels,
  type Config,
  type Lookup,
  type Retry,
  type Server,
  type Service,
} from '../model.js';
import { describeProxyProtocol } from '../service/proxy.js';
import { describeRouting } from '../service/routes.js';
import { describeStampFit } from '../service/stamp-fit.js';
import { counted, grouped, printable } from '../values/text.js';
import { listenTexts } from './to-conf-json.js';
import { formatDuration } from '../values/readers.js';

type Row = [label: string, text: string];

/** `capacity` is a paragraph to show before the verdict. */
export function summarise(config: Config, capacity?: string): string {
  const { services, tableSize, natPorts, natSources, announce } = config;
  const servers = services.reduce((sum, service) => sum + service.servers.length, 0);
  const totals = [
    counted(services.length, 'service'),
    counted(servers, 'server'),
    `tables of ${grouped(tableSize)} flows`,
  ];
  const lookups = services.flatMap((service) => service.lookups ?? []).length;
  if (lookups > 0) totals.splice(2, 0, `${counted(lookups, 'name')} to look up`);
  if (natPorts) totals.push(`nat ports ${natPorts.first}-${natPorts.last}`);
  if (natSources) totals.push(`nat_source ${natSources.map(formatPrefix).join(' ')}`);
  if (announce) totals.push(`routes announced in table ${announce.table}`);
  const verdict = `The configuration is valid: ${totals.join(', ')}.`;
  return [...services.map(describeService), ...(capacity ? [capacity] : []), verdict].join('\n\n');
}

function describeService(service: Service): string {
  const { cidConfigs, health, slowStartMs, retry } = service;
  const rows: Row[] = [
    ['listen', listenTexts(service.listen).join(', ')],
    ...describeAccess(service),
    ['protocols', describeProtocols(service)],
    ['forward', describeForward(service)],
    ...describeProxyProtocol(service).map((text): Row => ['', text]),
    ...cidConfigs.map((config): Row => [`config ${config.id}`, describeCidConfig(config)]),
    ...(service.protocols.includes('udp')
      ? []
      : [[cidConfigs.length > 0 ? 'other CIDs' : 'all CIDs', describeUnroutable(service)] as Row]),
    ...(searchBudget(service) > 0
      ? [['search', `up to ${grouped(searchBudget(service))} offers a second to each server`] as Row]
      : []),
    ...(cidConfigs.length > 0 ? [['stamp', describeStampFit(cidConfigs)] as Row] : []),
    ['health', health ? describeHealth(health) : 'off'],
    ...(slowStartMs ? [['slow start', formatDuration(slowStartMs)] as Row] : []),
    ['retry', retry ? describeRetry(retry, service.protocols.includes('quic')) : 'none'],
    ...describeRouting(service),
    ...service.servers.map((server): Row => ['server', describeServer(server, cidConfigs.length > 1)]),
    ...(service.lookups ?? []).map((lookup): Row => ['servers', describeLookup(service, lookup)]),
  ];
  const lines = rows.map(([label, text]) => `  ${label.padEnd(12)}${text}`);
  return [`service ${printable(service.name)}`, ...lines].join('\n');
}

function describeUnroutable({ forward, learnCids }: Service): string {
  if (forward === 'join') return 'by asking the servers';
  return learnCids ? 'by flow, and learned' : 'by flow';
}

function describeProtocols(service: Service): string {
  const datagrams = datagramProtocol(service);
  if (!datagrams) return 'TCP; UDP goes to this host';
  const name = datagrams === 'quic' ? 'QUIC' : dnsProbeOf(service) ? 'DNS over UDP' : 'plain UDP';
  if (!service.protocols.includes('tcp')) return `${name}; TCP goes to this host`;
  return `${name} and TCP${service.forward === 'join' ? '' : ', each with its own flows and ports'}`;
}

function describeForward({ forward, replyTo, proxyProtocol, tunnel, idleTimeoutMs }: Service): string {
  const parts: string[] = [forward];
  if (proxyProtocol) parts.push('with a PROXY header');
  if (forward === 'gue' || forward === 'join') parts.push(`to port ${tunnel.port}`);
  if (tunnel.keys) parts.push(`with ${counted(tunnel.keys.length, 'key')}`);
  if (tunnel.return === 'direct') parts.push('and direct return');
  if (tunnels(forward) && tunnel.sources.length > 0) {
    parts.push(`from ${tunnel.sources.map(formatPrefix).join(' or ')}`);
  }
  return `${parts.join(' ')}${replyTo === 'route' ? ', replies by the route' : ''}, idle timeout ${formatDuration(idleTimeoutMs)}`;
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

function describeRetry({ mode, auto, token, withoutAgent, guardsTcp }: Retry, hasQuic: boolean): string {
  const openings = !guardsTcp ? 'Initials' : hasQuic ? 'Initials and SYNs' : 'SYNs';
  const rates =
    mode === 'auto' ? ` (on at ${auto.onRate} ${openings} a second, off under ${auto.offRate})` : '';
  const keys = counted(Math.max(1, token.keys.length + token.hostKeys.length), 'key');
  const means = [
    ...(hasQuic || !guardsTcp ? [`${token.format} tokens for ${token.lifetimeSeconds}s, ${keys}`] : []),
    ...(guardsTcp ? ['SYN cookies'] : []),
  ];
  return `${mode}${rates}, ${means.join(', ')}, ${withoutAgent} without the agent`;
}

function describeServer(server: Server, showConfigIds: boolean): string {
  const endpoint = formatEndpoint(server);
  const sids = server.sids.map(
    ({ configId, sid }) => `${showConfigIds ? `${configId}:` : ''}${sid.toString('hex')}`,
  );
  const parts = [server.name === endpoint ? endpoint : `${endpoint} (${printable(server.name)})`];
  if (sids.length > 0) parts.push(`sid ${sids.join(' ')}`);
  return [...parts, ...describeRole(server)].join(', ');
}

function describeLookup(service: Service, lookup: Lookup): string {
  const families = familiesOf(service, lookup);
  const addresses = families.map((family) => (family === 4 ? 'A' : 'AAAA')).join(' and ');
  const records = recordsName(lookup);
  const name = lookup.name === records ? '' : ` (${printable(lookup.name)})`;
  const parts = [
    `${records}${name}, by its ${lookup.type === 'srv' ? `SRV records and their ${addresses}` : addresses} records`,
  ];
  if (lookup.sidFromAddress) parts.push('sid from the address');
  return [...parts, ...describeRole(lookup)].join(', ');
}

function describeRole({ group, weight = DEFAULTS.weight, backup, down }: Server | Lookup): string[] {
  const parts: string[] = [];
  if (group !== undefined) parts.push(`group ${printable(group)}`);
  if (weight !== DEFAULTS.weight) parts.push(`weight ${weight}`);
  if (backup) parts.push('backup');
  if (down) parts.push('down');
  return parts;
}
