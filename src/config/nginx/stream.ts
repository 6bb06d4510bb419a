// The `stream` block of nginx.conf, as the services of a conf.json.

import { LIMITS } from '../limits.js';
import { fail, type Place } from '../read/problems.js';
import { DAY_MS } from '../schema.js';
import { suggest } from '../read/suggest.js';
import { grouped, quote } from '../values/text.js';
import { BadValue, formatDuration, readBoolean, readDuration } from '../values/readers.js';
import { ACCESS_DIRECTIVES, translateAccess, type AccessLists } from './access.js';
import type { Reviewer } from './directives.js';
import type { Hosts } from './hosts.js';
import type { LbEntry } from './lb-file.js';
import { isQuicListen, isUdpListen, readListen } from './listen.js';
import type { Origins } from './origins.js';
import { translateRetry } from './retry.js';
import { translateRouting } from './routing.js';
import type { Directive } from './syntax.js';
import { readPeers, readUpstream, type Peer } from './upstream.js';

const INHERITED = ['proxy_timeout', 'quic_lb_proxy_protocol'];
const IN_SERVER = ['listen', 'proxy_pass', 'quic_lb_conf_file', ...INHERITED, ...ACCESS_DIRECTIVES];
const NGINX_PROXY_TIMEOUT_MS = 600_000;

export interface Surroundings {
  readonly reviewer: Reviewer;
  readonly hosts: Hosts;
  readonly origins: Origins;
  readonly readLbFile: (name: string, place: Place) => LbEntry[] | undefined;
}

export class Stream {
  private readonly upstreams = new Map<
    string,
    { directive: Directive; peers?: Promise<Peer[] | undefined> }
  >();
  private readonly inherited: Map<string, Directive | undefined>;
  private inheritedAccess?: Promise<AccessLists | undefined>;
  /** The file has nothing of nginx-quic-lb's. */
  private readonly isStock: boolean;
  private readonly totals = { services: 0, servers: 0, listenAddresses: 0, values: 0 };

  constructor(
    private readonly block: readonly Directive[],
    private readonly around: Surroundings,
  ) {
    const { reviewer } = around;
    this.isStock = !block.some((directive) =>
      directive.block?.some((each) => isQuicListen(each) || each.name.startsWith('quic_lb_')),
    );
    reviewer.reviewOthers(block, ['upstream', 'server', ...INHERITED, ...ACCESS_DIRECTIVES]);
    this.inherited = new Map(INHERITED.map((name) => [name, reviewer.single(block, name)]));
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
    const services: object[] = [];
    for (const server of this.block.filter(({ name }) => name === 'server')) {
      if (!server.block?.some((line) => this.takes(line))) {
        this.around.reviewer.findings.warn(
          server.place,
          `ignored: it has no ${this.isStock ? '"listen ... udp" on a port for QUIC' : '"listen ... quic"'}, so nginx must go on serving it.`,
        );
        continue;
      }
      this.count('services', 1, 'services', server.place);
      const service = await this.service(server.block, server.place);
      if (service) services.push(service);
    }
    return services;
  }

  private takes(line: Directive): boolean {
    return this.isStock ? isUdpListen(line) : isQuicListen(line);
  }

  private async service(block: readonly Directive[], place: Place): Promise<object | undefined> {
    const { reviewer, origins } = this.around;
    reviewer.reviewOthers(block, IN_SERVER);
    const setting = async <Value>(
      name: string,
      read: (text: string, at: Place) => Value,
    ): Promise<Value | undefined> => {
      const directive = reviewer.single(block, name) ?? this.inherited.get(name);
      return directive && reviewer.read(directive, 1, ([text]) => read(text, directive.place));
    };

    const listen = await this.listen(block);
    const timeoutMs = await setting('proxy_timeout', (text, at) => this.timeout(text, at));
    const proxyProtocol = await setting('quic_lb_proxy_protocol', readBoolean);
    const peers = await setting('proxy_pass', (target, at) => this.peers(target, at));
    let entries = await setting('quic_lb_conf_file', this.around.readLbFile);
    const access =
      (await translateAccess(block, reviewer, origins)) ??
      (await (this.inheritedAccess ??= translateAccess(this.block, reviewer, origins)));

    const has = (name: string): boolean => block.some((directive) => directive.name === name);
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
    if (!peers || listen.length === 0) return undefined;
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
    const service = {
      // Metrics know a service whose first line is a range by that range's first port.
      name: /-\d+$/.test(listen[0]) ? listen[0].replace(/-\d+$/, '') : undefined,
      listen,
      ...access,
      proxy_protocol: proxyProtocol,
      cid_format: this.isStock ? undefined : 'nginx-quic-lb',
      cid_configs: cidConfigs,
      servers: peers.map(({ address, weight, backup, down, place: line }, index) =>
        origins.mark({ address, sid: sids[index], weight, backup, down }, line),
      ),
      idle_timeout: (timeoutMs ?? NGINX_PROXY_TIMEOUT_MS) / 1000,
      // nginx-quic-lb sends no probes, and its servers may not answer ours.
      health: this.isStock ? undefined : false,
      slow_start: peers.reduce((most, { slowStartMs }) => Math.max(most, slowStartMs), 0) / 1000,
      retry: translateRetry(entries ?? [], origins),
    };
    return origins.mark(service, place);
  }

  private async listen(block: readonly Directive[]): Promise<string[]> {
    const { reviewer, hosts, origins } = this.around;
    const addresses: string[] = [];
    const places: Place[] = [];
    for (const line of block.filter(({ name }) => name === 'listen')) {
      if (!this.takes(line)) {
        reviewer.findings.warn(
          line.place,
          `ignored: it ${this.isStock ? 'is not for QUIC' : 'has no "quic"'}, so nginx must go on serving it.`,
        );
        continue;
      }
      const found =
        (await reviewer.read(line, Infinity, (args) => readListen(args, line.place, hosts, reviewer))) ?? [];
      this.count('listenAddresses', found.length, 'listen addresses', line.place);
      addresses.push(...found);
      places.push(...found.map(() => line.place));
    }
    return origins.mark(addresses, places[0], Object.fromEntries(places.entries()));
  }

  private async peers(target: string, place: Place): Promise<Peer[] | undefined> {
    const { reviewer, hosts } = this.around;
    if (target.includes('$'))
      throw new BadValue('a variable cannot choose the servers', 'Name one upstream.');
    const upstream = this.upstreams.get(target.toLowerCase());
    if (upstream) return (upstream.peers ??= readUpstream(upstream.directive, hosts, reviewer, this.isStock));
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
