import { familyOf } from './address.js';
import { buildCidConfigs, impliedCidConfigs } from './cid-configs.js';
import { DEFAULTS } from './defaults.js';
import type { KeyReader } from './keys.js';
import type { Endpoint, ForwardMode, Health, LearnCids, Service, Tunnel } from './model.js';
import type { Cursor } from './problems.js';
import { buildRetry, checkRetryBehindNat } from './retry.js';
import type { ServiceInput } from './schema.js';
import { buildServers, type ServerContext } from './servers.js';

/** The result has meaning only if nothing was reported. */
export function buildService(
  input: ServiceInput,
  listen: readonly Endpoint[],
  servicePorts: ServerContext['servicePorts'],
  keys: KeyReader,
  cursor: Cursor,
): Service {
  const sound = <Key extends keyof ServiceInput>(key: Key): ServiceInput[Key] | undefined =>
    cursor.at(key).isSound ? input[key] : undefined;

  const forward = cursor.at('forward').isSound ? (input.forward ?? DEFAULTS.forward) : undefined;
  const proxyProtocol = sound('proxy_protocol') ?? false;
  if (proxyProtocol && forward && forward !== 'nat') {
    cursor
      .at('proxy_protocol')
      .error(
        `proxy_protocol is for nat only; with ${forward} the server already sees the client's address`,
        'Remove it, or use "forward": "nat".',
      );
  }

  const cidFormat = input.cid_format ?? DEFAULTS.cidFormat;
  const cidConfigs =
    cursor.at('cid_format').isSound && cursor.at('cid_configs').isReadable
      ? buildCidConfigs(
          input.cid_configs ?? impliedCidConfigs(cidFormat),
          cidFormat,
          keys,
          cursor.at('cid_configs'),
        )
      : undefined;
  const servers = cursor.at('servers').isReadable
    ? buildServers(input.servers, { listen, forward, cidConfigs, servicePorts }, cursor.at('servers'))
    : [];

  const retry =
    cursor.at('retry').isReadable && input.retry && buildRetry(input.retry, keys, cursor.at('retry'));
  if (retry && forward === 'nat') checkRetryBehindNat(retry, proxyProtocol, cursor.at('retry'));

  const learnCids = buildLearnCids(sound('learn_cids'));
  const health = buildHealth(sound('health'));
  return {
    name: sound('name') ?? sound('listen')?.[0].text ?? '',
    listen,
    forward: forward ?? DEFAULTS.forward,
    proxyProtocol,
    cidFormat,
    cidConfigs: cidConfigs ?? [],
    servers,
    idleTimeoutMs: input.idle_timeout ?? DEFAULTS.idleTimeoutMs,
    tunnel: buildTunnel(sound('tunnel'), forward, cursor.at('tunnel')),
    ...(learnCids && { learnCids }),
    ...(health && { health }),
    ...(retry && { retry }),
  };
}

function buildLearnCids(input: ServiceInput['learn_cids'] = true): LearnCids | undefined {
  if (input === false) return undefined;
  return { cidLength: (input === true ? undefined : input.cid_len) ?? DEFAULTS.learnedCidLength };
}

function buildHealth(input: ServiceInput['health'] = true): Health | undefined {
  if (input === false) return undefined;
  const { health } = DEFAULTS;
  const {
    interval = health.intervalMs,
    rise = health.rise,
    fall = health.fall,
  } = input === true ? {} : input;
  return { intervalMs: interval, rise, fall };
}

function buildTunnel(
  input: ServiceInput['tunnel'],
  forward: ForwardMode | undefined,
  cursor: Cursor,
): Tunnel {
  const { port = DEFAULTS.tunnelPort, source: sources = [] } = input ?? {};
  if (sources.length === 2 && familyOf(sources[0].address) === familyOf(sources[1].address)) {
    cursor
      .at('source')
      .error('both sources are of one family', 'Give at most one for IPv4 and one for IPv6.');
  }
  if (port !== DEFAULTS.tunnelPort && forward !== 'gue') {
    cursor.at('port').warn(`this has no effect with forward ${forward}, only with gue.`);
  }
  if (sources.length > 0 && forward !== 'gue' && forward !== 'ipip') {
    cursor.at('source').warn(`this has no effect with forward ${forward}, only with ipip and gue.`);
  }
  return { port, sources };
}
