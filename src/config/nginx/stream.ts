// The `stream` block of nginx.conf, as the services of a conf.json.

import { LIMITS } from '../limits.js';
import type { Listener, Protocol } from '../model.js';
import { fail, Findings, type Place } from '../read/problems.js';
import { DAY_MS } from '../schema.js';
import { suggest } from '../read/suggest.js';
import { grouped, quote } from '../values/text.js';
import { BadValue, formatDuration, readBoolean, readDuration } from '../values/readers.js';
import { ACCESS_DIRECTIVES, translateAccess, type AccessLists } from './access.js';
import type { Reviewer } from './directives.js';
import type { Hosts } from './hosts.js';
import type { LbEntry } from './lb-file.js';
import { isQuicListen, protocolOf, readListen } from './listen.js';
import { findNameMap, readNameMap } from './name-map.js';
import type { Origins } from './origins.js';
import { servicesOf, type Block, type Listen } from './pairing.js';
import { translateRetry } from './retry.js';
import { translateRouting } from './routing.js';
import type { Directive } from './syntax.js';
import { readPeers, readUpstream, type Peer } from './upstream.js';

const INHERITED = ['proxy_timeout', 'quic_lb_proxy_protocol'];
const INHERITED_IF_STOCK = ['proxy_protocol', 'ssl_preread'];
const IN_SERVER = ['listen', 'proxy_pass', 'quic_lb_conf_file', ...ACCESS_DIRECTIVES];
const NGINX_PROXY_TIMEOUT_MS = 600_000;

export interface Surroundings {
  readonly reviewer: Reviewer;
  readonly hosts: Hosts;
  readonly origins: Origins;
  readonly readLbFile: (name: string, place: Place) => LbEntry[] | undefined;
}

/** The servers of one upstream, and the names that lead to them. */
interface Pool {
  readonly peers: readonly Peer[];
  readonly patterns: readonly string[];
  readonly group?: string;
  readonly place: Place;
}

export class Stream {
  private readonly upstreams = new Map<
    string,
    { directive: Directive; reviewer?: Reviewer; peers?: Promise<Peer[] | undefined> }
  >();
  private readonly inherited: Map<string, Directive | undefined>;
  private inheritedAccess?: Promise<AccessLists | undefined>;
  /** The file has nothing of nginx-quic-lb's. */
  private readonly isStock: boolean;
  /** Why servers have been left to nginx. These are errors if nothing else is left. */
  private readonly obstacles = new Findings();
  private readonly totals = { services: 0, servers: 0, listenAddresses: 0, values: 0 };

  constructor(
    private readonly block: readonly Directive[],
    private readonly around: Surroundings,
  ) {
    const { reviewer } = around;
    this.isStock = !block.some((directive) =>
      directive.block?.some((each) => isQuicListen(each) || each.name.startsWith('quic_lb_')),
    );
    const inherited = [...INHERITED, ...(this.isStock ? INHERITED_IF_STOCK : [])];
    reviewer.reviewOthers(block, [
      'upstream',
      'server',
      ...(this.isStock ? ['map'] : []),
      ...inherited,
      ...ACCESS_DIRECTIVES,
    ]);
    this.inherited = new Map(inherited.map((name) => [name, reviewer.single(block, name)]));
    for (const directive of block.filter(({ name }) => name === 'upstream')) {
      const name = directive.args[0]?.toLowerCase();
      if (directive.args.length !== 1 || !directive.block) {
        reviewer.findings.error(
          directive.place,
          'this needs a name and a block',
          'Write upstream NAME { ... }.',
        );
      } else if (this.upstreams.has(name)) {
        reviewer.findings.error(
          directive.place,
          `another upstream is also named ${quote(name)}`,
          'Rename one.',
        );
      } else this.upstreams.set(name, { directive });
    }
  }

  /** Leaves out a service whose faults have been reported. */
  async services(): Promise<object[]> {
    const { reviewer, origins } = this.around;
    const blocks: Block[] = [];
    for (const { block = [], place } of this.block.filter(({ name }) => name === 'server')) {
      const hasQuic = block.some((line) => this.protocolOf(line) === 'quic');
      if (!hasQuic && !this.isStock) {
        reviewer.findings.warn(
          place,
          'ignored: it has no "listen ... quic", so nginx must go on serving it.',
        );
        continue;
      }
      this.count('services', 1, 'services', place);
      const read = (by: Reviewer): Promise<Block | undefined> => this.server(block, place, by);
      const server = await (hasQuic ? read(reviewer) : this.ifPossible(reviewer, read));
      if (server) blocks.push(server);
    }
    if (blocks.length === 0) reviewer.findings.absorb(this.obstacles);
    return servicesOf(blocks, origins, reviewer.findings);
  }

  /** For what nginx can go on serving beside us. Its faults are named, and stop nothing else from being imported. */
  private async ifPossible<T>(
    reviewer: Reviewer,
    read: (by: Reviewer) => Promise<T>,
  ): Promise<T | undefined> {
    const apart = reviewer.apart();
    const result = await read(apart);
    const { errors } = apart.findings;
    for (const problem of errors)
      reviewer.findings.warn(
        problem,
        `not imported, so nginx must go on serving it: ${problem.cause}. ${problem.remedy}`,
      );
    (errors.length > 0 ? this.obstacles : reviewer.findings).absorb(apart.findings);
    return errors.length > 0 ? undefined : result;
  }

  private protocolOf(line: Directive): Protocol | undefined {
    if (line.name !== 'listen') return undefined;
    return this.isStock ? protocolOf(line) : isQuicListen(line) ? 'quic' : undefined;
  }

  private async server(
    block: readonly Directive[],
    place: Place,
    reviewer: Reviewer,
  ): Promise<Block | undefined> {
    const { origins } = this.around;
    reviewer.reviewOthers(block, [...IN_SERVER, ...this.inherited.keys()]);
    const setting = async <Value>(
      name: string,
      read: (text: string, at: Place) => Value,
    ): Promise<Value | undefined> => {
      const directive = reviewer.single(block, name) ?? this.inherited.get(name);
      return directive && reviewer.read(directive, 1, ([text]) => read(text, directive.place));
    };
    const stockSetting: typeof setting = async (name, read) =>
      this.isStock ? setting(name, read) : undefined;

    const listens = await this.listens(block, reviewer);
    const isTcpOnly = listens.every(({ protocol }) => protocol === 'tcp');
    const timeoutMs = await setting('proxy_timeout', (text, at) => this.timeout(text, at));
    const proxyProtocol =
      (await stockSetting('proxy_protocol', (text) => readProxyProtocol(text, isTcpOnly))) ??
      (await setting('quic_lb_proxy_protocol', readBoolean));
    const readsNames = (await stockSetting('ssl_preread', readBoolean)) === true && isTcpOnly;
    const pools = await setting('proxy_pass', (target, at) => this.pools(target, at, readsNames, reviewer));
    const peers = pools?.flatMap(({ peers, group }) => peers.map((peer) => ({ ...peer, group })));
    let entries = await setting('quic_lb_conf_file', this.around.readLbFile);
    const access =
      (await translateAccess(block, reviewer, origins)) ??
      (await (this.inheritedAccess ??= translateAccess(this.block, this.around.reviewer, origins)));

    const has = (name: string): boolean => block.some((directive) => directive.name === name);
    if (!has('listen')) reviewer.findings.error(place, 'this server has no listen', 'Add one.');
    if (!has('proxy_pass'))
      reviewer.findings.error(place, 'this server has no proxy_pass', 'Add one that names an upstream.');
    if (!has('quic_lb_conf_file')) {
      if (peers?.some((peer) => peer.sids.length > 0)) {
        reviewer.findings.error(
          place,
          'this server has no quic_lb_conf_file to say how its SIDs are encoded',
          'Add one.',
        );
      }
      entries = [];
    }
    if (!pools || !peers?.length || listens.length === 0) return undefined;
    this.count('servers', peers.length, 'servers', place);
    const sidCount = peers.reduce((sum, peer) => sum + peer.sids.length, 0);
    const ruleCount = (access?.allow?.length ?? 0) + (access?.deny?.length ?? 0);
    this.count(
      'values',
      sidCount + ruleCount,
      ruleCount ? 'server IDs and access rules' : 'server IDs',
      place,
    );

    const { cidConfigs, sids } = translateRouting(entries ?? [], peers, origins, reviewer.findings);
    const routes = pools.flatMap(({ patterns, group, place: line }) =>
      patterns.length > 0 ? [origins.mark({ server_name: patterns, group }, line)] : [],
    );
    const shared = {
      ...access,
      routes: routes.length > 0 ? routes : undefined,
      servers: peers.map(({ address, isSrv, weight, backup, down, group, place: line }, index) => {
        // SRV records have weights of their own.
        const where = isSrv ? { srv: address } : { address, weight };
        return origins.mark({ ...where, sid: sids[index], backup, down, group }, line);
      }),
    };
    const own = {
      proxy_protocol: proxyProtocol,
      cid_format: this.isStock ? undefined : 'nginx-quic-lb',
      cid_configs: cidConfigs,
      idle_timeout: (timeoutMs ?? NGINX_PROXY_TIMEOUT_MS) / 1000,
      // nginx-quic-lb sends no probes, and its servers may not answer ours.
      health: this.isStock ? undefined : false,
      slow_start: peers.reduce((most, { slowStartMs }) => Math.max(most, slowStartMs), 0) / 1000,
      retry: translateRetry(entries ?? [], origins),
    };
    return { place, listens, shared, own };
  }

  private async listens(block: readonly Directive[], reviewer: Reviewer): Promise<Listen[]> {
    const listens: Listen[] = [];
    for (const line of block.filter(({ name }) => name === 'listen')) {
      const { place } = line;
      const protocol = this.protocolOf(line);
      if (!protocol) {
        reviewer.findings.warn(place, 'ignored: it has no "quic", so nginx must go on serving it.');
        continue;
      }
      const read = (by: Reviewer): Promise<Listener[] | undefined> =>
        by.read(line, Infinity, (args) => readListen(args, place, this.around.hosts, by));
      const found = (await (protocol === 'quic' ? read(reviewer) : this.ifPossible(reviewer, read))) ?? [];
      this.count('listenAddresses', found.length, 'listen addresses', place);
      listens.push(...found.map((listener) => ({ listener, protocol, place })));
    }
    return listens;
  }

  /** What a `proxy_pass` leads to. The default of a map becomes the servers without a group. */
  private async pools(
    target: string,
    place: Place,
    readsNames: boolean,
    reviewer: Reviewer,
  ): Promise<Pool[]> {
    if (!target.includes('$'))
      return [{ peers: await this.peers(target, place, reviewer), patterns: [], place }];
    if (!readsNames)
      throw new BadValue(
        'a variable can choose the servers only for TCP, with "ssl_preread on"',
        'Name one upstream.',
      );
    const pools: Pool[] = [];
    const owners = new Map<string, string>();
    for (const { target: name, isDefault, ...entry } of await readNameMap(
      findNameMap(this.block, target),
      reviewer,
    )) {
      const directive = { name: 'map', args: [name], place: entry.place };
      const peers = (await reviewer.read(directive, 1, () => this.peers(name, entry.place, reviewer))) ?? [];
      for (const { address, place: line } of peers) {
        if (owners.has(address))
          reviewer.findings.error(
            line,
            `this server is in ${quote(owners.get(address) as string)} too, and a server has one group`,
            'Keep it in one.',
          );
        owners.set(address, name);
      }
      pools.push({ ...entry, peers, group: isDefault ? undefined : name });
    }
    return pools;
  }

  private async peers(target: string, place: Place, reviewer: Reviewer): Promise<Peer[]> {
    const { hosts } = this.around;
    const upstream = this.upstreams.get(target.toLowerCase());
    if (upstream) {
      const apart = (upstream.reviewer ??= reviewer.apart());
      const peers = await (upstream.peers ??= readUpstream(upstream.directive, hosts, apart, this.isStock));
      reviewer.findings.absorb(apart.findings);
      return peers ?? [];
    }
    if (target.includes(':')) return readPeers([target], place, hosts, reviewer);
    const likely = this.upstreams.size > 100 ? undefined : suggest(target, [...this.upstreams.keys()]);
    const remedy = likely ? `Did you mean ${quote(likely)}?` : 'Name an upstream of this stream block.';
    throw new BadValue(`there is no upstream ${quote(target)}`, remedy);
  }

  private timeout(text: string, place: Place): number {
    // To nginx, M is a month and y a year. Either is past our limit.
    const wantedMs = /^\d+ *(y|M(?![sS]))/.test(text) ? Infinity : readDuration(text, 0, 10_000 * DAY_MS);
    const allowedMs = Math.min(DAY_MS, Math.max(1000, wantedMs));
    if (allowedMs !== wantedMs) {
      this.around.reviewer.findings.warn(
        place,
        `${formatDuration(allowedMs)} is used, the nearest that is allowed.`,
      );
    }
    return allowedMs;
  }

  /** Stops early: shared upstreams and port ranges let a short file stand for a vast configuration. */
  private count(kind: keyof Stream['totals'], added: number, noun: string, place: Place): void {
    this.totals[kind] += added;
    if (this.totals[kind] <= LIMITS[kind]) return;
    fail(
      place,
      `there are more than the limit of ${grouped(LIMITS[kind])} ${noun} in all`,
      'Split the services among several balancers.',
    );
  }
}

/** nginx writes version 1, which has no form for UDP. */
function readProxyProtocol(text: string, isTcpOnly: boolean): 'v1' | undefined {
  if (!readBoolean(text)) return undefined;
  if (isTcpOnly) return 'v1';
  throw new BadValue(
    "nginx's PROXY header is not supported on UDP",
    'Move it into a server that has only TCP.',
  );
}
