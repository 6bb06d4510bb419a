// The shape of conf.json. An editor and the manual show the descriptions: after a change, run `npm run reference`.

import * as z from 'zod';
import { CID_FORMATS } from '../quic/cid/config.js';
import { TOKEN_FORMATS } from '../quic/token/config.js';
import { accessFields } from './service/access.js';
import {
  choice,
  duration,
  either,
  field,
  flag,
  hex,
  integer,
  isObject,
  list,
  name,
  object,
  oneOrMore,
  orText,
} from './read/fields.js';
import { healthSettings } from './service/health.js';
import { LIMITS, LONGEST_SLOW_START_MS } from './limits.js';
import { readServerHost, readSrvName } from './values/host-names.js';
import { readMetricsAddress } from './values/metrics.js';
import { FORWARD_MODES, PROTOCOLS, REPLY_TO, RETRY_MODES, TUNNEL_RETURNS } from './model.js';
import { proxyProtocolField } from './service/proxy.js';
import { routeList } from './service/routes.js';
import * as read from './values/readers.js';
import { readWeight } from './values/weight.js';

export const ROUTE_MODES = ['plaintext', 'stream_cipher', 'block_cipher'] as const;
export type RouteMode = (typeof ROUTE_MODES)[number];

const HOUR_MS = 3_600_000;
export const DAY_MS = 24 * HOUR_MS;
const TABLE_SIZES = Array.from({ length: 9 }, (_, doublings) => 65_536 << doublings);

const fileName = field({ type: 'string', minLength: 1 }, read.readFileName);

/** true or false, or an object of settings that implies true. */
function switchable<Settings>(
  settings: z.ZodType<Settings, unknown>,
): z.ZodType<Settings | boolean, unknown> {
  return either<Settings | boolean>((value) => (isObject(value) ? settings : flag), [flag, settings]);
}

const searchBudget = integer(1, 1_000_000);

const cidConfig = object({
  conf_id: integer(0, 6).optional().describe('The top bits of the first octet. For mvfst, its version.'),
  sid_len: integer(1, 19).optional().describe('Octets of server ID.'),
  nonce_len: integer(0, 18).optional().describe('Octets of nonce.'),
  extra_len: integer(0, 18)
    .optional()
    .describe("Octets that servers append, such as Envoy's worker octet. Default: 0."),
  route_mode: choice(ROUTE_MODES)
    .optional()
    .describe(
      'The algorithm, for draft-07 and nginx-quic-lb. Default: plaintext without a key; with one, stream_cipher for nginx-quic-lb.',
    ),
  key: hex(16)
    .optional()
    .describe('The AES-128 key, as 32 hex digits. Without one, server IDs are in the clear.'),
  key_file: fileName.optional().describe('A file that holds the key, relative to this one.'),
});

const sids = oneOrMore(
  field({ type: 'string', pattern: '^(0x)?[0-9a-fA-F:]+$' }, read.readHexDigits),
  0,
  4096,
);
const sidsByConfig = z.record(z.string(), sids);
const sidFromAddress = choice(['address']);
/** Hex has no "r", so a misspelling is told what it meant. */
const saysAddress = (value: unknown): boolean =>
  typeof value === 'string' && /^\s*add?r/i.test(value.normalize('NFKC'));

const server = object({
  name: name.optional().describe('Shown in status and metrics. Default: the address.'),
  address: field({ type: 'string' }, readServerHost)
    .optional()
    .describe("An IP address or a host name, with a port if that differs from the service's."),
  srv: field({ type: 'string' }, readSrvName)
    .optional()
    .describe('In place of address: the name of SRV records, which give servers, ports and weights.'),
  family: choice(['ipv4', 'ipv6'])
    .optional()
    .describe('For a host name or srv: takes only the addresses of this family. Default: both.'),
  sid: either<string[] | Record<string, string[]> | 'address'>(
    (value) => (isObject(value) ? sidsByConfig : saysAddress(value) ? sidFromAddress : sids),
    [sids, sidsByConfig, sidFromAddress],
  )
    .optional()
    .describe(
      'The server ID in hex, which serves every config of its length. Or a list of them, an object that gives them by conf_id, or "address" for the last octets of the address.',
    ),
  group: name.optional().describe('Takes the connections of the routes that name this group, and no others.'),
  weight: field({ type: 'integer', minimum: 1, maximum: LIMITS.weight }, readWeight)
    .optional()
    .describe('Its share of new connections. Default: 1.'),
  backup: flag.optional().describe('Takes new connections only while no other server can.'),
  down: flag.optional().describe('Takes no new connections, and keeps those that it has.'),
  host_key_file: fileName
    .optional()
    .describe("For token_format nginx: this server's own quic_host_key file."),
  host_key: hex().optional().describe('The content of that file, in hex.'),
});

const tokenKey = object({
  seq: integer(0, 255).describe(
    'The number by which a token names this key. Only nginx-quic-lb allows more than 127.',
  ),
  key: hex(16).optional().describe('The AES-128-GCM key, as 32 hex digits.'),
  key_file: fileName.optional().describe('A file that holds the key, relative to this one.'),
  iv: hex(12).optional().describe('The IV, as 24 hex digits.'),
  iv_file: fileName.optional().describe('A file that holds the IV, relative to this one.'),
});

const versions = oneOrMore(
  field({ type: ['string', 'integer'] }, read.readQuicVersion),
  0,
  LIMITS.otherVersions,
);

const retry = object({
  mode: choice(RETRY_MODES).optional().describe('When new clients get a Retry. Default: inactive.'),
  tcp: flag.optional().describe('While Retry is active, answers each SYN with a cookie too. Default: false.'),
  token_format: choice(TOKEN_FORMATS)
    .optional()
    .describe('What the servers understand. Default: shared-state.'),
  keys: list(tokenKey, 0, LIMITS.tokenKeys)
    .optional()
    .describe('The first makes tokens, and all open them. Optional for no-shared-state.'),
  host_key_file: oneOrMore(fileName, 1, LIMITS.tokenKeys)
    .optional()
    .describe(
      'For token_format nginx: the quic_host_key file of servers that name none. Of several, the first makes tokens.',
    ),
  host_key: oneOrMore(hex(), 1, LIMITS.tokenKeys).optional().describe('The content of that file, in hex.'),
  lifetime: duration(1000, DAY_MS)
    .optional()
    .describe('How long a Retry token is valid, in whole seconds. Default: 5s.'),
  auto: object({
    on_rate: integer(1, 1e9)
      .optional()
      .describe('Initials a second, and SYNs with "tcp", that turn Retry on. Default: 1000.'),
    off_rate: integer(1, 1e9).optional().describe('The rate under which it turns off. Default: half.'),
  }).optional(),
  without_agent: choice(['forward', 'drop'])
    .optional()
    .describe(
      'What becomes of Initials while no agent runs. Default: drop for no-shared-state, else forward.',
    ),
  allow_versions: versions
    .optional()
    .describe('Of the QUIC versions that Retry does not speak, pass only these.'),
  deny_versions: versions
    .optional()
    .describe('Of the QUIC versions that Retry does not speak, drop these, such as "0xff00001c".'),
});

const service = object({
  name: name.optional().describe('Shown in status and metrics. Default: the first listen address.'),
  listen: oneOrMore(field({ type: 'string' }, read.readListenAddress), 1, LIMITS.listenAddresses).describe(
    'An address and a port or range of ports, or a list of them. ":443" is every local address, and "0.0.0.0:443" every IPv4 one. A specific address wins over those.',
  ),
  protocols: oneOrMore(choice(PROTOCOLS), 1, PROTOCOLS.length)
    .optional()
    .describe(
      'What is balanced on these addresses and ports. udp is for datagrams that are not QUIC. Default: quic.',
    ),
  ...accessFields,
  forward: choice(FORWARD_MODES).optional().describe('How packets reach the servers. Default: nat.'),
  reply_to: choice(REPLY_TO)
    .optional()
    .describe(
      "Where replies go: to the neighbour that sent the client's packet, or by the host's routes. Default: auto, which takes the route only to a gateway of VRRP or HSRP.",
    ),
  proxy_protocol: proxyProtocolField
    .optional()
    .describe(
      'Tells servers behind nat who the client is. "v1": on TCP. "v2": on TCP and on each datagram. true: as nginx-quic-lb does, on each datagram.',
    ),
  cid_format: choice(CID_FORMATS).optional().describe('The layout of connection IDs. Default: ietf.'),
  cid_configs: list(cidConfig, 0, 7).optional().describe('Leave out for servers with random connection IDs.'),
  servers: list(orText(server, 'address'), 1, LIMITS.servers).describe('Where clients are sent.'),
  routes: routeList
    .optional()
    .describe('Sends new connections to a group of servers, by the name that they ask for.'),
  without_agent: choice(['forward', 'drop'])
    .optional()
    .describe(
      'With routes: what becomes of new connections while no agent runs. Default: drop, so that they wait for it.',
    ),
  idle_timeout: duration(1000, DAY_MS).optional().describe('When a silent flow is forgotten. Default: 5m.'),
  learn_cids: switchable(
    object({
      cid_len: integer(4, 20)
        .optional()
        .describe("Octets in the servers' CIDs. Default: as their handshakes show."),
      search: either<number | boolean>(
        (value) => (typeof value === 'boolean' ? flag : searchBudget),
        [flag, searchBudget],
      )
        .optional()
        .describe(
          "Packets a second that the search may offer each server, to find a connection's owner. false turns the search off. Default: 1000.",
        ),
    }),
  )
    .optional()
    .describe('Remembers the server of each connection ID that names none. Default: true.'),
  tunnel: object({
    port: integer(1, 65535).optional().describe('The UDP port of gue and join. Default: 6080.'),
    source: oneOrMore(field({ type: 'string' }, read.readPrefix), 0, 2)
      .optional()
      .describe(
        "For ipip and gue: the outer source address, or a prefix within which it varies by flow; one for each family. Default: the host's address.",
      ),
    key: oneOrMore(hex(16), 1, 2)
      .optional()
      .describe(
        'For join: the key that the balancers and the servers share, as 32 hex digits. Of two, the first signs.',
      ),
    key_file: oneOrMore(fileName, 1, 2)
      .optional()
      .describe('A file that holds the key, relative to this one.'),
    return: choice(TUNNEL_RETURNS)
      .optional()
      .describe(
        'For join: whether replies go back through a balancer or straight to the client. Default: balancer.',
      ),
  })
    .optional()
    .describe('For ipip, gue and join.'),
  health: switchable(healthSettings).optional().describe('Probes the servers. Default: true.'),
  slow_start: duration(0, LONGEST_SLOW_START_MS)
    .optional()
    .describe('The time over which a server that is added or returns gains its share. Default: 0s.'),
  retry: retry.optional().describe('Makes new clients prove their address.'),
});

export function readTableSize(value: unknown): number {
  const size = read.readInteger(value, TABLE_SIZES[0], TABLE_SIZES[TABLE_SIZES.length - 1]);
  if (TABLE_SIZES.includes(size)) return size;
  throw new read.BadValue(
    `${size} is not a power of two`,
    `Write ${TABLE_SIZES.find((each) => each > size)}.`,
  );
}

export function readRoutingTable(value: unknown): number {
  const table = read.readInteger(value, 1, 0xffffffff);
  if (table < 253 || table > 255) return table;
  throw new read.BadValue(`the host routes by table ${table}`, 'Use a table of its own, such as 100.');
}

export const confJson = object({
  $schema: field({ type: 'string' }, read.readFileName).optional(),
  services: list(service, 1, LIMITS.services).describe('What is balanced.'),
  table_size: field({ type: 'integer', enum: TABLE_SIZES }, readTableSize)
    .optional()
    .describe('How many flows the tables hold: a power of two. Default: 262144.'),
  nat_ports: field({ type: 'string', pattern: '^[0-9]+-[0-9]+$' }, read.readPortRange)
    .optional()
    .describe(
      'Source ports for nat, such as "20000-29999". Default: all from 1024 up. QUIC uses the ephemeral range last, and TCP never.',
    ),
  nat_source: oneOrMore(field({ type: 'string' }, read.readPrefix), 0, LIMITS.natSources)
    .optional()
    .describe(
      "More source addresses or prefixes for nat, besides the host's own. Each brings as many ports again. Those of IPv6 must lie in one /96.",
    ),
  metrics: field({ type: 'string' }, readMetricsAddress)
    .optional()
    .describe(
      'HOST:PORT on which the agent serves metrics and the status page, unless --metrics is given. It is read when the agent starts.',
    ),
  announce: object({
    table: field({ type: 'integer', minimum: 1 }, readRoutingTable).describe(
      'The kernel routing table: any but 253 to 255.',
    ),
    withdraw: duration(0, HOUR_MS)
      .optional()
      .describe('How long detach forwards after withdrawing. Default: 2s.'),
  })
    .optional()
    .describe('Keeps a route to each service address, for a routing daemon to announce.'),
}).meta({ title: 'quiclb-xdp configuration' });

/** A file with no service, or a service with no server, is a mistake. In a cluster both are usual. */
export const sparseConfJson = confJson.extend({
  services: list(
    service.extend({ servers: list(orText(server, 'address'), 0, LIMITS.servers) }),
    0,
    LIMITS.services,
  ),
});

export type ServiceInput = z.output<typeof service>;
export type ServerInput = z.output<typeof server>;
export type CidConfigInput = z.output<typeof cidConfig>;
export type RetryInput = z.output<typeof retry>;
