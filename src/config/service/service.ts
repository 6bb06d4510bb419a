import { buildCidConfigs, impliedCidConfigs } from './cid-configs.js';
import { DEFAULTS } from '../defaults.js';
import { buildHealth } from './health.js';
import { checkHostKeys } from './host-keys.js';
import type { KeyReader } from '../read/keys.js';
import { PROTOCOLS, type LearnCids, type Listener, type Service } from '../model.js';
import type { Cursor } from '../read/problems.js';
import { checkProxyProtocol, datagramHeader } from './proxy.js';
import { buildRetry, checkRetryBehindNat, checkTcpGuard } from './retry.js';
import { buildRouting } from './routes.js';
import type { ServiceInput } from '../schema.js';
import { buildServers, type ServerContext } from './servers.js';
import { buildTunnel } from './tunnel.js';
import { checkPlainUdp } from './udp.js';

/** The result has meaning only if nothing was reported. */
export function buildService(
  input: ServiceInput,
  listen: readonly Listener[],
  servicePorts: ServerContext['servicePorts'],
  keys: KeyReader,
  cursor: Cursor,
  withoutRetry: boolean,
): Service {
  const sound = <Key extends keyof ServiceInput>(key: Key): ServiceInput[Key] | undefined =>
    cursor.at(key).isSound ? input[key] : undefined;

  const forward = cursor.at('forward').isSound ? (input.forward ?? DEFAULTS.forward) : undefined;
  const named: readonly string[] = sound('protocols') ?? DEFAULTS.protocols;
  const protocols = PROTOCOLS.filter((protocol) => named.includes(protocol));
  const proxyProtocol = sound('proxy_protocol') ?? false;
  checkProxyProtocol({ proxyProtocol, protocols, forward }, cursor.at('proxy_protocol'));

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
  const retry =
    !withoutRetry &&
    cursor.at('retry').isReadable &&
    input.retry &&
    buildRetry(input.retry, protocols.includes('quic'), keys, cursor.at('retry'));
  const tokenFormat = retry ? retry.token.format : input.retry === undefined ? null : undefined;
  const { servers, lookups } = cursor.at('servers').isReadable
    ? buildServers(
        input.servers,
        { listen, forward, cidConfigs, tokenFormat, keys, servicePorts },
        cursor.at('servers'),
      )
    : { servers: [], lookups: [] };

  if (retry && tokenFormat === 'nginx') checkHostKeys(input, retry, { servers, lookups }, cursor);
  if (retry && forward === 'nat' && protocols.includes('quic'))
    checkRetryBehindNat(
      retry,
      datagramHeader({ proxyProtocol, protocols }) !== undefined,
      cursor.at('retry'),
    );
  if (retry && retry.guardsTcp) checkTcpGuard(protocols, forward, cursor.at('retry', 'tcp'));

  const routing = buildRouting(input, forward, cursor);
  const learnCids = protocols.includes('udp') ? undefined : buildLearnCids(sound('learn_cids'));
  const health = buildHealth(sound('health'), protocols, cursor.at('health'));
  const slowStartMs = sound('slow_start');
  const newPerSource = sound('limit')?.new_per_source;
  const swapsTokens =
    tokenFormat === 'nginx' && (forward === 'nat' || [...servers, ...lookups].some(({ hostKey }) => hostKey));
  const service: Service = {
    name: sound('name') ?? sound('listen')?.[0].text ?? '',
    listen,
    protocols,
    forward: forward ?? DEFAULTS.forward,
    replyTo: sound('reply_to') ?? DEFAULTS.replyTo,
    proxyProtocol,
    cidFormat,
    cidConfigs: cidConfigs ?? [],
    servers,
    ...(lookups.length > 0 && { lookups }),
    idleTimeoutMs: input.idle_timeout ?? DEFAULTS.idleTimeoutMs,
    tunnel: buildTunnel(sound('tunnel'), forward, keys, cursor.at('tunnel')),
    ...(newPerSource && { limit: { newPerSource } }),
    ...(routing && { routing }),
    ...(learnCids && { learnCids }),
    ...(health && { health }),
    ...(slowStartMs && { slowStartMs }),
    ...(retry && { retry: { ...retry, ...(swapsTokens && { swapsTokens }) } }),
  };
  if (protocols.includes('udp')) checkPlainUdp(input, service, cursor);
  return service;
}

function buildLearnCids(input: ServiceInput['learn_cids'] = true): LearnCids | undefined {
  if (input === false) return undefined;
  const { cid_len, search = true } = input === true ? {} : input;
  return {
    cidLength: cid_len ?? DEFAULTS.learnedCidLength,
    ...(cid_len !== undefined && { isStated: true }),
    ...(search !== false && { search: search === true ? DEFAULTS.searchBudget : search }),
  };
}
