// TCP uploads and downloads between curl and nginx in every mode, with one narrow link, beside a control.
//
//   clients ── modem ── router ── lb-1 ── inner ── outer ── web-1
//                                  └───── web-2, for l2
//
// In the control nothing is attached, and lb-1 is one more router, so the transfers cross the same links.
import assert from 'node:assert/strict';
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { endpoint, FAMILIES, type Family } from '../../testbed/addresses.js';
import { filter, silenceTooBig } from '../../testbed/filters.js';
import { Lab, type Member } from '../../testbed/lab.js';
import { cli } from '../../testbed/netns.js';
import { createSite } from '../../testbed/peers.js';
import { SLOWNESS } from '../../testbed/process.js';
import { KEY } from '../network/joined.js';
import { needs } from '../support/needs.js';
import { trixie } from '../support/trixie.js';
import { PATHS, startNginx, type Path, type Setup } from '../tcp/services.js';

export const PLACES = [
  "the client's link",
  'a hop before the balancer',
  "the balancer's link to the clients",
  "the balancer's link to the servers",
  'a hop before the server',
  "the server's link",
] as const;

export const ICMP = ['with ICMP', 'with silent routers', 'with no ICMP to the client'] as const;

export interface Conditions {
  readonly place: (typeof PLACES)[number];
  readonly mtu: number;
  readonly icmp: (typeof ICMP)[number];
  /** The balancer's route to web-1 has the narrow link's MTU. */
  readonly isOnRoute?: boolean;
  readonly withJoin?: boolean;
}

export interface Transfer {
  readonly path: Path;
  readonly direction: 'upload' | 'download';
  readonly client: 'DF' | 'no DF';
}

const JOIN_PATHS: readonly Path[] = FAMILIES.flatMap((family) =>
  FAMILIES.map((serverFamily) => ({
    name: `join-${family}-${serverFamily}`,
    forward: 'join',
    family,
    serverFamily,
    address: family === 4 ? `203.0.113.10${serverFamily}` : `2001:db8:f::10${serverFamily}`,
  })),
);

const OCTETS = 200_000;

export const titleOf = ({ place, mtu, icmp, isOnRoute }: Conditions): string =>
  `${mtu} on ${place}${isOnRoute ? ' and on the route' : ''}, ${icmp}`;
export const nameOf = ({ path, direction, client }: Transfer): string =>
  `${path.name} ${direction}, ${client}`;

interface Site extends Setup {
  readonly clients: Record<Transfer['client'], Member>;
  readonly routers: readonly Member[];
}

async function build(
  context: Mocha.Context,
  { place, mtu, icmp, isOnRoute, withJoin }: Conditions,
): Promise<Site> {
  needs(context, 'curl', 'nft');
  const debian = await trixie(context);
  const families: readonly Family[] = mtu < 1280 ? [4] : FAMILIES;
  const paths = [...PATHS, ...(withJoin ? JOIN_PATHS : [])].filter(
    ({ family, serverFamily }) => families.includes(family) && families.includes(serverFamily),
  );
  const at = (...places: Conditions['place'][]) => ({ mtu: places.includes(place) ? mtu : 1500 });
  const lan = at("the balancer's link to the clients");
  const lab = new Lab({
    servers: 0,
    forward: 'l2',
    families,
    services: paths.map(({ address }) => address),
    links: { router: lan, balancer: lan },
  });
  const { balancer, router } = lab;
  balancer.sysctl({ 'net.ipv4.ip_forward': 1, 'net.ipv6.conf.all.forwarding': 1 });

  // Each mode has a client address of its own, so that no host knows the MTU from another mode's transfer.
  const modem = lab.addRouter('modem', at('a hop before the balancer'));
  const addClient = (name) =>
    lab.addClient(name, { behind: modem, addresses: 13, ...at("the client's link") });
  const clients = { DF: addClient('with-df'), 'no DF': addClient('without-df') };
  clients['no DF'].sysctl({ 'net.ipv4.ip_no_pmtu_disc': 1 });

  const inner = lab.addRouter('inner', { behind: balancer, ...at("the balancer's link to the servers") });
  const outer = lab.addRouter('outer', { behind: inner, ...at('a hop before the server') });
  const far = lab.addServer({ behind: outer, ...at("the server's link") });
  const near = lab.addServer({
    behind: balancer,
    ...at("the balancer's link to the servers", "the server's link"),
  });
  for (const family of families) {
    router.ip(
      ...lab.servers.map(({ address }) => `route add ${address[family]} via ${balancer.address[family]}`),
    );
    if (isOnRoute) balancer.ip(`route add ${far.address[family]} via ${inner.address[family]} mtu ${mtu}`);
  }

  const routers = [modem, router, balancer, inner, outer];
  if (icmp === 'with silent routers') routers.forEach(silenceTooBig);
  if (icmp === 'with no ICMP to the client')
    for (const client of Object.values(clients))
      filter(client, 'meta l4proto icmp drop; icmpv6 type < 128 drop');

  lab.configure({
    table_size: 65536,
    services: paths.map(({ name, forward, serverFamily, address }) => ({
      name,
      listen: endpoint(address, 80),
      protocols: ['tcp'],
      forward,
      ...(forward === 'join' && { tunnel: { key: KEY } }),
      servers: [{ address: (forward === 'l2' ? near : far).address[serverFamily] }],
    })),
  });
  return { lab, debian, site: createSite(lab.net, OCTETS), paths, clients, routers };
}

/** Makes all the transfers at once, and returns those in which every octet arrived. */
async function completed(
  { lab, site, paths, clients }: Site,
  transfers: readonly Transfer[],
  addressOf: (path: Path) => string,
  seconds: number,
): Promise<Transfer[]> {
  const run = Math.random().toString(36).slice(2);
  const copyOf = (transfer: Transfer): string => `${run}-${transfers.indexOf(transfer)}`;
  const optionsOf = (transfer: Transfer): string[] => {
    const { path, direction, client } = transfer;
    const own = clients[client].addresses[paths.filter(({ family }) => family === path.family).indexOf(path)];
    const url = `http://${endpoint(addressOf(path), 80)}`;
    return [
      ...['--noproxy', '*', '--globoff', '--max-time', `${seconds}`, '--interface', own[path.family]],
      ...(direction === 'upload'
        ? ['--upload-file', site.root + site.path, `${url}/${copyOf(transfer)}`]
        : ['--output', join(site.root, copyOf(transfer)), url + site.path]),
    ];
  };
  await Promise.all(
    Object.entries(clients).map(([name, host]) => {
      const each = transfers
        .filter(({ client }) => client === name)
        .flatMap((one) => ['--next', ...optionsOf(one)]);
      return host.spawn('curl', [
        '--disable',
        '--silent',
        '--parallel',
        '--parallel-immediate',
        ...each.slice(1),
      ]).exited;
    }),
  );
  for (const host of [...Object.values(clients), lab.balancer, ...lab.servers]) {
    for (const family of host.families) host.exec('ip', `-${family}`, 'route', 'flush', 'cache');
  }
  return transfers.filter((transfer) => {
    const copy = join(site.root, copyOf(transfer));
    return existsSync(copy) && readFileSync(copy).equals(site.content);
  });
}

export interface Result {
  readonly tried: number;
  readonly inControl: number;
  /** Those that the control completed, and the balancer did not. */
  readonly lost: Transfer[];
}

/** A transfer that hangs is given up after `seconds`, with and without the balancer alike. */
export async function tryTransfers(
  context: Mocha.Context,
  conditions: Conditions,
  seconds: number,
): Promise<Result> {
  const site = await build(context, conditions);
  const { lab, paths } = site;
  try {
    const [far, near] = lab.servers;
    await Promise.all(lab.servers.map((server) => startNginx(site, server)));
    const transfers = paths.flatMap((path) =>
      (['upload', 'download'] as const).flatMap((direction) =>
        (path.family === 4 ? (['DF', 'no DF'] as const) : (['DF'] as const)).map((client) => ({
          path,
          direction,
          client,
        })),
      ),
    );
    const direct = ({ forward, family }: Path): string => (forward === 'l2' ? near : far).address[family];
    const inControl = await completed(site, transfers, direct, seconds * SLOWNESS);
    assert.notEqual(inControl.length, 0, 'the control completed nothing');

    const sources = far.families.map((family) => site.routers[3].upstream!.address[family]);
    await Promise.all([
      cli(far, 'decap', 'eth0', '-c', lab.configFile, '--from', ...sources).succeeded(),
      conditions.withJoin && lab.join([far]),
      lab.run('attach', 'eth0', 'eth1', 'eth2', '--oneshot', '-c', lab.configFile),
    ]);
    const balanced = await completed(site, inControl, ({ address }) => address, seconds * SLOWNESS);
    return {
      tried: transfers.length,
      inControl: inControl.length,
      lost: inControl.filter((each) => !balanced.includes(each)),
    };
  } finally {
    await lab.net.close();
  }
}
