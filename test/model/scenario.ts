// Random configurations, and random hosts to load them on.
import { familyOf, formatEndpoint } from '../../src/config/values/address.js';
import { FORWARD_MODES } from '../../src/config/model.js';
import { CID_FORMATS } from '../../src/quic/cid/config.js';
import { mac } from '../../testbed/frames.js';
import { macOf, OWN_ADDRESS } from '../../testbed/kernel-balancer.js';
import type { Random } from '../support/random.js';
import type { Host } from './services.js';

const FAMILIES = [4, 6] as const;
const SERVER_ADDRESSES = [1, 2, 3, 4, 5, 6].flatMap((n) => [`192.0.2.2${n}`, `2001:db8::2${n}`]);

export const OTHER_VERSIONS = [0, 2, 0xff00001c, 0x1a2a3a4a];

const times = <T>(count: number, make: (index: number) => T): T[] =>
  Array.from({ length: count }, (_, index) => make(index));

export function randomHost(random: Random): Host {
  // Generic links reach each other through tc, which a test run does not pass.
  const native = random.chance(0.7);
  const links = times(native ? random.int(1, 2) : 1, (slot) => ({
    mac: mac(1 + slot),
    upperMacs: random.chance(0.3) ? [mac(0x10 + slot)] : [],
    vlans: random.chance(0.5) ? [random.int(1, 2000), random.int(2001, 4094)] : [],
    mtu: random.pick([1400, 1500, 1500, 2000]),
    native,
    unfinishedChecksums: native && random.chance(0.3),
  }));
  const paths = SERVER_ADDRESSES.filter(() => random.chance(0.93)).map((address) => {
    const linkSlot = random.int(0, links.length - 1);
    const { vlans, mtu } = links[linkSlot];
    const hop = { linkSlot, vlan: random.pick([0, ...vlans]), mac: macOf(address) };
    const source = OWN_ADDRESS[familyOf(address)];
    return [address, { ...hop, source, mtu: random.pick([mtu, random.int(1380, mtu)]) }] as const;
  });
  const natPorts = random.pick([
    { first: 1024, count: 36280, gapFirst: 32768, gapLength: 28232 },
    { first: 1024, count: 5000, gapFirst: 0, gapLength: 0 },
    { first: 60000, count: 5536, gapFirst: 0, gapLength: 0 },
  ]);
  return { links, paths: new Map(paths), natPorts, localAddresses: Object.values(OWN_ADDRESS) };
}

function cidConfig(random: Random, format: string, conf_id: number) {
  const key = random.octets(16).toString('hex');
  if (format === 'mvfst') return { conf_id, sid_len: conf_id + 1 };
  if (format === 'msquic') return { conf_id, sid_len: 4 };

  const sid_len = random.int(1, format === 'nginx-quic-lb' ? 11 : 15);
  const oneBlock = sid_len <= 12 && random.chance(0.3);
  const nonce_len = oneBlock
    ? 16 - sid_len
    : random.int(4, Math.min(19 - sid_len, format === 'ietf' ? 18 : 16));
  const lengths = {
    conf_id,
    sid_len,
    nonce_len,
    extra_len: random.int(0, Math.min(1, 19 - sid_len - nonce_len)),
  };
  if (random.chance(0.3)) return format === 'ietf' ? lengths : { ...lengths, route_mode: 'plaintext' };
  if (format === 'ietf') return { ...lengths, key };
  return { ...lengths, key, route_mode: oneBlock && random.chance(0.5) ? 'block_cipher' : 'stream_cipher' };
}

function retrySection(random: Random): object {
  const keys = [{ seq: 0, key: '00'.repeat(16), iv: '11'.repeat(12) }];
  const versions = random.shuffled(OTHER_VERSIONS.slice(1)).slice(1);
  return {
    mode: random.pick(['inactive', 'active', 'active', 'auto']),
    token_format: random.pick(['shared-state', 'no-shared-state']),
    keys,
    without_agent: random.pick(['forward', 'drop']),
    [random.pick(['allow_versions', 'deny_versions'])]: versions.map(
      (version) => `0x${version.toString(16)}`,
    ),
  };
}

function randomService(random: Random, index: number, forward: string, cid_format: string) {
  const ids = { ietf: [0, 1, 2, 3, 4, 5, 6], mvfst: [1, 2, 3], msquic: [0] }[cid_format] ?? [0, 1, 2];
  const configCount = random.int(cid_format === 'ietf' && index > 0 ? 0 : 1, 3);
  const cid_configs = random
    .shuffled(ids)
    .slice(0, configCount)
    .map((id) => cidConfig(random, cid_format, id));

  const families = forward === 'dnat' || random.chance(0.2) ? [random.pick(FAMILIES)] : FAMILIES;
  const listen = families.flatMap((family) => {
    const at = (host: number): string => (family === 4 ? `203.0.113.${host}` : `2001:db8:f::${host}`);
    const wildcard = family === 4 ? '0.0.0.0' : '::';
    const second = { address: random.pick([wildcard, at(100)]), port: 1 + index };
    return [{ address: at(1 + index), port: 443 }, ...(random.chance(0.4) ? [second] : [])].map(
      formatEndpoint,
    );
  });

  const usable = SERVER_ADDRESSES.filter((each) => forward !== 'dnat' || familyOf(each) === families[0]);
  const servers = random
    .shuffled(usable)
    .slice(0, random.int(2, 5))
    .map((address, n) => {
      // The last octet keeps them apart.
      const sid = (length: number): string =>
        Buffer.from(random.octets(length))
          .fill(n, length - 1)
          .toString('hex');
      const port = forward.endsWith('nat') ? random.pick([undefined, 8443]) : undefined;
      const sids = cid_configs.map(({ conf_id, sid_len }) => [conf_id, sid(sid_len)]);
      return {
        address: formatEndpoint({ address, port }),
        ...(sids.length > 0 && { sid: Object.fromEntries(sids) }),
        weight: random.int(1, 4),
        backup: random.chance(0.15),
        down: random.chance(0.15),
      };
    });

  const sources = [
    random.pick(['192.0.2.128/25', '192.0.2.9']),
    random.pick(['2001:db8:7::/64', '2001:db8:7::/120']),
  ];
  const tunnel = {
    ...(forward === 'gue' && { port: random.int(1, 65535) }),
    source: sources.slice(random.int(0, 1)),
  };
  return {
    name: `service-${index}`,
    listen,
    forward,
    cid_format,
    ...(cid_configs.length > 0 && { cid_configs }),
    servers,
    idle_timeout: random.pick([8, 20, 60]),
    learn_cids: random.chance(0.8) && { cid_len: random.pick([8, random.int(4, 20)]) },
    health: random.chance(0.5),
    ...(forward === 'nat' && { proxy_protocol: random.chance(0.5) }),
    ...(['ipip', 'gue'].includes(forward) && random.chance(0.6) && { tunnel }),
    ...(random.chance(0.35) && { retry: retrySection(random) }),
  };
}

export type Conf = { services: ReturnType<typeof randomService>[] };

/** The first service of any 25 scenarios in a row has every pair of mode and format; of any 5, each of both. */
export function randomConf(random: Random, scenario: number): Conf {
  const first = randomService(
    random,
    0,
    FORWARD_MODES[scenario % 5],
    CID_FORMATS[(scenario + Math.floor(scenario / 5)) % 5],
  );
  const others = times(random.int(0, 4), (index) =>
    randomService(
      random,
      index + 1,
      random.pick(['nat', ...FORWARD_MODES.filter((mode) => mode !== 'join')]),
      random.pick(['ietf', ...CID_FORMATS]),
    ),
  );
  return { services: [first, ...others] };
}

/** What a reload might bring: a server gone, SIDs swapped, other weights and states, another order. */
export function revised(random: Random, { services }: Conf): Conf {
  const revise = (service: Conf['services'][0]) => {
    const donors = random.chance(0.5) ? random.shuffled(service.servers) : service.servers;
    const allDown = random.chance(0.15);
    const servers = service.servers.map((server, index) => ({
      ...server,
      sid: donors[index].sid,
      weight: random.int(1, 4),
      down: allDown || random.chance(0.2),
    }));
    return { ...service, servers: random.shuffled(servers).slice(random.int(0, 1)) };
  };
  return { services: random.shuffled(services.map(revise)) };
}
