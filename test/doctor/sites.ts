// Sound sites and broken ones. Each is made from the sound site, and puts back what it has changed.
import { randomBytes } from 'node:crypto';
import { FORWARD_MODES, type ForwardMode } from '../../src/config/model.js';
import { CLIENT } from '../../testbed/addresses.js';
import { startExampleServer } from '../../testbed/examples.js';
import { filter } from '../../testbed/filters.js';
import { cli, type Process } from '../../testbed/netns.js';
import { newCidConfig, SERVERS, SERVICE } from '../../testbed/nginx-pool.js';
import { startServer } from '../../testbed/peers.js';
import {
  restartNginx,
  restoreServer,
  serve,
  serverList,
  SERVICE_6,
  stampServer,
  type Setup,
} from './sound-site.js';

/** Registers what to do once `doctor` has run. */
type Afterwards = (mend: () => unknown) => void;

export interface Site {
  readonly name: string;
  /** Whether CI runs it. */
  readonly quick?: boolean;
  readonly args?: string[];
  make(setup: Setup, afterwards: Afterwards): Promise<unknown>;
}

export interface SoundSite extends Site {
  /** The checks that must pass for each server. */
  readonly passes: string[];
}

export interface BrokenSite extends Site {
  /** The only cause that may be named. */
  readonly cause: string;
  /** Whether that is only a warning. */
  readonly warns?: boolean;
  /** Those at fault; null is the balancer's host. By default the second server. */
  readonly blames?: (string | null)[];
  /** Found in the message or the remedy. */
  readonly says: RegExp;
}

const BOTH = SERVERS.map(({ name }) => name);
const NO_RETRY = { retry: undefined, servers: SERVERS };
const BOTH_FAMILIES = { listen: [`${SERVICE}:443`, `[${SERVICE_6}]:443`] };
const SHARED_STATE = {
  token_format: 'shared-state',
  keys: [{ seq: 0, key: randomBytes(16).toString('hex'), iv: randomBytes(12).toString('hex') }],
};

function everyCheck(forward: ForwardMode): string[] {
  const path = forward.endsWith('nat') ? ['replies', 'size'] : ['size', 'rebinding'];
  return ['handshake', ...path, 'cid', 'retry', 'tcp'];
}

/** As `serve`, with `decap` on the servers where the mode needs it. */
async function serveAnyMode(
  setup: Setup,
  afterwards: Afterwards,
  forward: ForwardMode,
  fields = {},
  options = {},
) {
  await serve(setup, forward, fields, options);
  if (forward !== 'ipip' && forward !== 'gue') return;
  await setup.lab.decap();
  afterwards(() => Promise.all(setup.lab.servers.map((host) => cli(host, 'detach', 'eth0').exited)));
}

async function replaceVictim(
  setup: Setup,
  afterwards: Afterwards,
  start: () => Promise<Process>,
): Promise<void> {
  await setup.nginxes[1].stop();
  afterwards(() => restoreServer(setup, 1));
  const server = await start();
  afterwards(() => server.stop());
}

/** The example server, which uses the library, behind a PROXY header. */
async function serveExample(setup: Setup, afterwards: Afterwards, fields: object = {}): Promise<void> {
  await serve(setup, 'nat', {
    protocols: ['quic'],
    proxy_protocol: true,
    retry: SHARED_STATE,
    servers: [SERVERS[1]],
    ...fields,
  });
  await replaceVictim(setup, afterwards, () =>
    startExampleServer(setup.lab.net, setup.victim, setup.lab.configFile, 'web-2'),
  );
}

function filtered(forward: ForwardMode, rule: string, hook?: string): Site['make'] {
  return async (setup, afterwards) => {
    await serveAnyMode(setup, afterwards, forward);
    afterwards(filter(setup.victim, rule, hook));
  };
}

function withoutAddress(forward: ForwardMode, address: string): Site['make'] {
  return async (setup, afterwards) => {
    await serveAnyMode(setup, afterwards, forward, BOTH_FAMILIES);
    setup.victim.ip(`address del ${address} dev lo`);
    afterwards(() => setup.victim.ip(`address add ${address} dev lo`));
  };
}

function stampedAs(fields: (setup: Setup) => object, name?: string): Site['make'] {
  return async (setup, afterwards) => {
    await serve(setup, 'nat');
    await stampServer(setup, 1, fields(setup), name);
    afterwards(() => restoreServer(setup, 1));
  };
}

export const SOUND_SITES: SoundSite[] = [
  // joined.test.ts has the sites of `join`.
  ...FORWARD_MODES.filter((mode) => mode !== 'join').flatMap((forward): SoundSite[] => [
    {
      name: `${forward}, with an agent`,
      quick: forward === 'nat' || forward === 'l2',
      passes: everyCheck(forward),
      make: (setup, afterwards) => serveAnyMode(setup, afterwards, forward, {}, { agent: true }),
    },
    {
      name: `${forward}, over IPv6 and with no agent`,
      passes: everyCheck(forward),
      make: (setup, afterwards) =>
        serveAnyMode(setup, afterwards, forward, {
          listen: `[${SERVICE_6}]:443`,
          servers: serverList(setup).map((server, n) => ({ ...server, address: `2001:db8::2${n + 1}` })),
        }),
    },
    {
      name: `${forward}, with neither health checks nor Retry`,
      passes: everyCheck(forward).filter((check) => check !== 'retry'),
      make: (setup, afterwards) => serveAnyMode(setup, afterwards, forward, { ...NO_RETRY, health: false }),
    },
  ]),
  {
    name: 'nat, from both families to IPv4, while Retry is active',
    passes: everyCheck('nat'),
    make: (setup) =>
      serve(
        setup,
        'nat',
        { ...BOTH_FAMILIES, retry: { token_format: 'nginx', mode: 'active' } },
        { agent: true },
      ),
  },
  {
    name: 'nat, with a limit for each source and an allowed client',
    args: ['--client', CLIENT[4]],
    passes: everyCheck('nat'),
    make: (setup) => serve(setup, 'nat', { allow: '198.51.100.0/25', limit: { new_per_source: 1 } }),
  },
  {
    name: 'nat, to a server with shared-state tokens behind a PROXY header',
    args: ['--alpn', 'hq-interop'],
    passes: ['handshake', 'replies', 'size', 'cid', 'retry'],
    make: serveExample,
  },
];

export const BROKEN_SITES: BrokenSite[] = [
  {
    name: 'a server has another CID key',
    quick: true,
    cause: 'other_key',
    says: /another key.*quiclb-xdp stamp --server "web-2"/s,
    make: stampedAs(() => ({ cid_configs: [newCidConfig()] })),
  },
  {
    name: 'a server has a CID config that the balancer lacks',
    cause: 'other_config',
    says: /names config 3/,
    make: stampedAs(() => ({ cid_configs: [newCidConfig(3)] })),
  },
  {
    name: "a server has its neighbour's ID",
    cause: 'other_servers_id',
    says: /name web-1/,
    make: stampedAs(() => ({}), 'web-1'),
  },
  {
    name: 'a server has an ID that the balancer lacks',
    cause: 'unknown_id',
    says: /server ID 0009/,
    make: stampedAs((setup) => ({ servers: serverList(setup, { sid: '0009' }) })),
  },
  {
    name: 'nginx was restarted, and not stamped again',
    cause: 'not_stamped',
    says: /nginx without stamp/,
    async make(setup, afterwards) {
      await Promise.all([serve(setup, 'l2'), restartNginx(setup, 1)]);
      afterwards(() => stampServer(setup, 1));
    },
  },
  {
    name: 'a server with a SID issues random CIDs',
    cause: 'random_cids',
    says: /18 random octets/,
    async make(setup, afterwards) {
      await serve(setup, 'nat', { ...NO_RETRY, protocols: ['quic'] });
      await replaceVictim(setup, afterwards, () =>
        startServer(setup.victim, setup.site, { address: SERVERS[1].address }),
      );
    },
  },
  {
    name: 'nginx has another host key, and Retry is off',
    quick: true,
    cause: 'token_refused',
    says: /quic_host_key/,
    make: (setup) =>
      serve(setup, 'nat', {
        servers: serverList(setup, { host_key_file: setup.lab.net.secretFile('stale.key', randomBytes(32)) }),
      }),
  },
  {
    name: 'nginx is given shared-state tokens',
    cause: 'token_refused',
    blames: BOTH,
    says: /"token_format": "nginx"/,
    make: (setup) => serve(setup, 'l2', { retry: SHARED_STATE, servers: SERVERS }),
  },
  {
    name: 'a stock server ignores the token',
    cause: 'token_ignored',
    says: /takes our Retry token for none/,
    async make(setup, afterwards) {
      const { name, address } = SERVERS[1];
      await serve(setup, 'dnat', {
        protocols: ['quic'],
        cid_configs: [],
        retry: SHARED_STATE,
        servers: [{ name, address }],
      });
      await replaceVictim(setup, afterwards, () => startServer(setup.victim, setup.site, { address }));
    },
  },
  {
    name: "a server's clock is a minute ahead",
    args: ['--alpn', 'hq-interop'],
    cause: 'clock_skew',
    says: /minutes ahead/,
    async make(setup, afterwards) {
      const ahead = setup.lab.net.file('ahead.cjs', 'const { now } = Date; Date.now = () => now() + 60_000;');
      await serve(setup, 'nat', {
        protocols: ['quic'],
        proxy_protocol: true,
        retry: SHARED_STATE,
        servers: [SERVERS[1]],
      });
      process.env.NODE_OPTIONS = `--require ${ahead}`;
      afterwards(() => delete process.env.NODE_OPTIONS);
      await replaceVictim(setup, afterwards, () =>
        startExampleServer(setup.lab.net, setup.victim, setup.lab.configFile, 'web-2'),
      );
      delete process.env.NODE_OPTIONS;
    },
  },
  {
    name: 'dnat has no route back',
    quick: true,
    cause: 'no_route_back',
    says: /ip route replace default via 192\.0\.2\.2\b/,
    async make(setup) {
      await serve(setup, 'dnat');
      setup.victim.gateway('192.0.2.1');
    },
  },
  {
    name: 'the service address is on an interface that is not attached',
    cause: 'address_not_attached',
    blames: [null],
    says: /quiclb-xdp attach eth0 public/,
    async make(setup, afterwards) {
      setup.lab.net.link(
        { host: setup.lab.balancer, name: 'public', addresses: ['203.0.113.10/24'] },
        { host: setup.lab.router },
      );
      afterwards(() => setup.lab.balancer.ip('link del public'));
      await serve(setup, 'nat', { listen: '203.0.113.10:443' });
    },
  },
  {
    name: 'nat has the wrong port',
    cause: 'port_closed',
    says: /nothing listens on UDP at 192\.0\.2\.22:8443/,
    make: (setup) =>
      serve(setup, 'nat', {
        protocols: ['quic'],
        servers: serverList(setup, { address: '192.0.2.22:8443' }),
      }),
  },
  {
    name: 'l2 has the wrong port',
    cause: 'port_closed',
    blames: BOTH,
    says: /nothing listens on UDP at 198\.51\.100\.200:8443/,
    make: (setup) => serve(setup, 'l2', { protocols: ['quic'], listen: `${SERVICE}:8443` }),
  },
  {
    name: 'a firewall drops UDP',
    cause: 'firewall',
    says: /host is up/,
    make: filtered('nat', 'udp dport 443 drop'),
  },
  {
    name: 'a firewall rejects UDP',
    cause: 'firewall',
    says: /rejects/,
    make: filtered('l2', 'udp dport 443 reject with icmpx admin-prohibited'),
  },
  {
    name: 'a firewall admits only ephemeral ports',
    cause: 'replies_lost',
    says: /every port of 192\.0\.2\.2\b/,
    make: filtered('nat', 'udp sport != 32768-60999 drop'),
  },
  {
    name: 'a host is silent',
    cause: 'no_answer',
    says: /silent over TCP too/,
    make: filtered('nat', 'meta nfproto ipv4 drop'),
  },
  {
    name: 'a firewall drops TCP',
    cause: 'tcp_no_answer',
    says: /firewall/,
    make: filtered('l2', 'tcp dport 443 drop'),
  },
  {
    name: 'nothing listens on TCP',
    cause: 'tcp_port_closed',
    says: /nothing listens on TCP/,
    make: filtered('nat', 'tcp dport 443 reject with tcp reset'),
  },
  {
    name: 'a server gets its source right only in handshakes',
    quick: true,
    cause: 'wrong_source',
    says: /port changes, it answers from 192\.0\.2\.22:443.*bind 198\.51\.100\.200:443.*"join"/s,
    make: filtered('l2', 'udp sport 443 @th,64,1 0 ip saddr set 192.0.2.22', 'postrouting'),
  },
  {
    name: 'l2 lacks the service address',
    cause: 'no_service_address',
    says: /ip address add 198\.51\.100\.200\/32 dev lo/,
    make: withoutAddress('l2', `${SERVICE}/32`),
  },
  {
    name: 'gue lacks the second service address',
    cause: 'no_service_address',
    says: /ip address add 2001:db8:f::10\/128 dev lo/,
    make: withoutAddress('gue', `${SERVICE_6}/128`),
  },
  ...(['ipip', 'gue'] as const).map((forward): BrokenSite => ({
    name: `nothing unwraps ${forward}`,
    cause: 'no_tunnel',
    says: /quiclb-xdp decap/,
    async make(setup, afterwards) {
      await serveAnyMode(setup, afterwards, forward);
      await cli(setup.victim, 'detach', 'eth0').succeeded();
    },
  })),
  {
    name: 'the path loses packets of over 1,300 octets',
    cause: 'mtu_black_hole',
    says: /datagrams of 1,264 octets reach it/,
    make: filtered('nat', 'meta length > 1300 drop'),
  },
  {
    name: 'the way back loses packets of over 1,400 octets',
    cause: 'reply_black_hole',
    warns: true,
    says: /1,452 octets reach it, but its answers/,
    make: filtered('dnat', 'meta length > 1400 drop', 'postrouting'),
  },
  {
    name: "the route's MTU leaves no room for the tunnel",
    cause: 'mtu_too_small',
    says: /leaves 1,244 octets/,
    async make(setup, afterwards) {
      setup.lab.balancer.ip('route add 192.0.2.22/32 dev eth0 mtu 1300');
      // Without an agent, only attaching again reads the routes.
      setup.attached = undefined;
      afterwards(() => (setup.attached = undefined));
      afterwards(() => setup.lab.balancer.ip('route del 192.0.2.22/32'));
      await serveAnyMode(setup, afterwards, 'gue');
    },
  },
  {
    name: 'nginx is sent a PROXY header',
    cause: 'proxy_header_unread',
    blames: BOTH,
    says: /only without the PROXY header/,
    make: (setup) => serve(setup, 'nat', { ...NO_RETRY, protocols: ['quic'], proxy_protocol: true }),
  },
  {
    name: 'a server has no certificate for the name',
    args: ['--server-name', 'example.com'],
    cause: 'handshake_refused',
    says: /does not know the "server_name"/,
    async make(setup, afterwards) {
      await Promise.all([serve(setup, 'nat'), restartNginx(setup, 1, 'ssl_reject_handshake on;')]);
      afterwards(() => restoreServer(setup, 1));
    },
  },
  {
    name: 'no host has the address of a server',
    cause: 'no_next_hop',
    says: /ARP/,
    make: (setup) => serve(setup, 'nat', { servers: serverList(setup, { address: '192.0.2.99' }) }),
  },
  {
    name: 'replies to nat_source go astray',
    cause: 'nat_source_unrouted',
    blames: [null],
    says: /203\.0\.113\.16\/28/,
    // With the host's own address among so few, the servers' own checks would be a toss of a coin.
    args: ['--server', 'idle'],
    make: (setup) =>
      serve(
        setup,
        'nat',
        { servers: serverList(setup, { name: 'idle', down: true }) },
        { top: { nat_source: ['203.0.113.16/28'] } },
      ),
  },
  {
    name: 'Retry needs an agent, and none runs',
    cause: 'no_agent',
    blames: [null],
    says: /are dropped/,
    make: (setup) =>
      serve(setup, 'nat', { retry: { token_format: 'nginx', mode: 'active', without_agent: 'drop' } }),
  },
  {
    name: 'every server is drained',
    cause: 'no_server',
    blames: [null],
    says: /undrain/,
    async make(setup, afterwards) {
      await serve(setup, 'nat');
      for (const name of BOTH) {
        await setup.lab.run('drain', 'eth0', name);
        afterwards(() => setup.lab.run('undrain', 'eth0', name));
      }
    },
  },
];
