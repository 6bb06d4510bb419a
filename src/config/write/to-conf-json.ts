// The model written back as conf.json.

import { isDeepStrictEqual } from 'node:util';
import type { CidConfig } from '../../quic/cid/config.js';
import { accessJson } from '../service/access.js';
import { formatEndpoint, formatPrefix } from '../values/address.js';
import { hasRouteModes, nonceRange, routeModeOf } from '../service/cid-configs.js';
import { defaultOffRate, DEFAULTS, defaultWithoutAgent } from '../defaults.js';
import { probeFields } from '../service/health.js';
import { listedServers, recordsName } from '../service/lookups.js';
import type { Config, Listener, Lookup, Retry, Server, ServerId, Service } from '../model.js';
import { routeJson } from '../service/routes.js';
import { spreadSid } from '../service/server-ids.js';
import { formatDuration } from '../values/readers.js';

type Json = Record<string, unknown>;

/** Gives the value, or undefined where it equals its default and defaults are left out. */
type Unless = <Value>(value: Value, implied: unknown) => Value | undefined;

/** A conf.json that parses to an equal model, but for what lookups have found. It holds every key: never log it. */
export function toConfJson(config: Config, { explicit = false }: { explicit?: boolean } = {}): Json {
  const unless: Unless = (value, implied) =>
    !explicit && isDeepStrictEqual(value, implied) ? undefined : value;
  const { natPorts, announce } = config;
  return defined({
    table_size: unless(config.tableSize, DEFAULTS.tableSize),
    nat_ports: natPorts && `${natPorts.first}-${natPorts.last}`,
    nat_source: config.natSources?.map(formatPrefix),
    metrics: config.metrics,
    announce:
      announce &&
      defined({ table: announce.table, withdraw: time(announce.withdrawMs, DEFAULTS.withdrawMs, unless) }),
    services: config.services.map((service) => serviceJson(service, unless)),
  });
}

/** For a caller that keeps the lists of `allow` and `deny` packed. */
export function withoutAccess(config: Config): Config {
  return { ...config, services: config.services.map((service) => ({ ...service, access: undefined })) };
}

/** Listen addresses as conf.json writes them, with the two wildcards of one port as ":port". */
export function listenTexts(listen: readonly Listener[]): string[] {
  const isPair = (index: number): boolean =>
    listen[index]?.address === '0.0.0.0' &&
    listen[index + 1]?.address === '::' &&
    listen[index].port === listen[index + 1].port &&
    listen[index].lastPort === listen[index + 1].lastPort;
  return listen.flatMap((endpoint, index) => {
    if (isPair(index - 1)) return [];
    return isPair(index) ? formatEndpoint({ ...endpoint, address: '' }) : formatEndpoint(endpoint);
  });
}

function serviceJson(service: Service, unless: Unless): Json {
  const { cidFormat, cidConfigs, learnCids, tunnel, health, retry } = service;
  const listen = listenTexts(service.listen);
  const impliesConfigs = cidFormat === 'mvfst' || cidFormat === 'msquic';
  const tunnelJson = defined({
    port: unless(tunnel.port, DEFAULTS.tunnelPort),
    source: unless(oneOrList(tunnel.sources.map(formatPrefix)), []),
    key: tunnel.keys && oneOrList(tunnel.keys.map((key) => key.toString('hex'))),
    return: unless(tunnel.return, DEFAULTS.tunnelReturn),
  });
  const learnJson =
    learnCids &&
    defined({
      cid_len: learnCids.isStated && learnCids.cidLength,
      search: unless(learnCids.search ?? false, DEFAULTS.searchBudget),
    });
  const healthJson =
    health &&
    defined({
      probe: health.probe?.type,
      ...probeFields(health.probe),
      interval: time(health.intervalMs, DEFAULTS.health.intervalMs, unless),
      rise: unless(health.rise, DEFAULTS.health.rise),
      fall: unless(health.fall, DEFAULTS.health.fall),
    });
  return defined({
    name: unless(service.name, listen[0]),
    listen: oneOrList(listen),
    protocols: unless(service.protocols, DEFAULTS.protocols),
    ...accessJson(service),
    forward: unless(service.forward, DEFAULTS.forward),
    reply_to: unless(service.replyTo, DEFAULTS.replyTo),
    proxy_protocol: unless(service.proxyProtocol, false),
    cid_format: unless(cidFormat, DEFAULTS.cidFormat),
    cid_configs: unless(
      cidConfigs.map((config) => cidConfigJson(config, unless)),
      impliesConfigs ? undefined : [],
    ),
    servers: [
      ...listedServers(service).map((server) => serverJson(server, cidConfigs, unless)),
      ...(service.lookups ?? []).map((lookup) => lookupJson(lookup, cidConfigs, unless)),
    ],
    routes: service.routing?.routes.map(routeJson),
    without_agent: unless(service.routing?.withoutAgent, DEFAULTS.routesWithoutAgent),
    idle_timeout: time(service.idleTimeoutMs, DEFAULTS.idleTimeoutMs, unless),
    learn_cids: service.protocols.includes('udp') ? undefined : unless(learnJson ?? false, {}),
    tunnel: unless(tunnelJson, {}),
    health: unless(healthJson ?? false, {}),
    slow_start: time(service.slowStartMs ?? 0, 0, unless),
    retry: retry && retryJson(retry, unless),
  });
}

function cidConfigJson(config: CidConfig, unless: Unless): Json {
  const { format, sidLength, nonceLength } = config;
  const mode = routeModeOf(config);
  return defined({
    conf_id: config.id,
    route_mode: hasRouteModes(format) ? mode : undefined,
    sid_len: sidLength,
    nonce_len: unless(nonceLength, nonceRange(format, mode, sidLength).implied),
    extra_len: unless(config.extraLength, 0),
    key: config.key?.toString('hex'),
  });
}

function serverJson(server: Server, configs: readonly CidConfig[], unless: Unless): Json {
  const address = formatEndpoint(server);
  return defined({
    name: unless(server.name, address),
    address,
    sid: sidJson(server.sids, configs),
    group: server.group,
    weight: unless(server.weight, DEFAULTS.weight),
    backup: unless(server.backup, false),
    down: unless(server.down, false),
    host_key: server.hostKey?.toString('hex'),
  });
}

function lookupJson(lookup: Lookup, configs: readonly CidConfig[], unless: Unless): Json {
  return defined({
    name: unless(lookup.name, recordsName(lookup)),
    [lookup.type === 'srv' ? 'srv' : 'address']: recordsName(lookup),
    family: lookup.family && `ipv${lookup.family}`,
    sid: lookup.sidFromAddress ? 'address' : sidJson([], configs),
    group: lookup.group,
    weight: lookup.weight,
    backup: unless(lookup.backup, false),
    down: unless(lookup.down, false),
    host_key: lookup.hostKey?.toString('hex'),
  });
}

function sidJson(ids: readonly ServerId[], configs: readonly CidConfig[]): unknown {
  // For msquic, no "sid" would mean the server's address.
  if (ids.length === 0) return configs[0]?.format === 'msquic' ? [] : undefined;
  const first = ids[0].sid.toString('hex');
  const spread = spreadSid(first, configs);
  const isInSpread = (id: ServerId): boolean =>
    spread.some((each) => each.configId === id.configId && each.sid.equals(id.sid));
  if (spread.length === ids.length && ids.every(isInSpread)) return first;

  const byConfig: Record<number, string[]> = {};
  for (const { configId, sid } of ids) (byConfig[configId] ??= []).push(sid.toString('hex'));
  return Object.fromEntries(Object.entries(byConfig).map(([id, sids]) => [id, oneOrList(sids)]));
}

function retryJson(
  { mode, guardsTcp, token, auto, withoutAgent, otherVersions }: Retry,
  unless: Unless,
): Json {
  const versions = otherVersions.versions.map((version) => `0x${version.toString(16).padStart(8, '0')}`);
  const keys = token.keys.map(({ seq, key, iv }) => ({
    seq,
    key: key.toString('hex'),
    iv: iv.toString('hex'),
  }));
  const rates = {
    on_rate: unless(auto.onRate, DEFAULTS.retryOnRate),
    off_rate: unless(auto.offRate, defaultOffRate(auto.onRate)),
  };
  return defined({
    mode: unless(mode, DEFAULTS.retryMode),
    tcp: guardsTcp,
    token_format: unless(token.format, DEFAULTS.tokenFormat),
    keys: keys.length > 0 ? keys : undefined,
    host_key:
      token.hostKeys.length > 0 ? oneOrList(token.hostKeys.map((key) => key.toString('hex'))) : undefined,
    lifetime: time(1000 * token.lifetimeSeconds, DEFAULTS.tokenLifetimeMs, unless),
    auto: unless(defined(rates), {}),
    without_agent: unless(withoutAgent, defaultWithoutAgent(token.format)),
    ...(otherVersions.policy === 'allow'
      ? { allow_versions: versions }
      : { deny_versions: unless(versions, []) }),
  });
}

function time(ms: number, impliedMs: number, unless: Unless): string | undefined {
  return unless(formatDuration(ms), formatDuration(impliedMs));
}

function oneOrList(items: string[]): string | string[] {
  return items.length === 1 ? items[0] : items;
}

function defined(object: Json): Json {
  const result: Json = {};
  for (const key in object) if (object[key] !== undefined) result[key] = object[key];
  return result;
}
