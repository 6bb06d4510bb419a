// One service behind the kernel's program: the wire between its clients and servers, and what its operator does.
import { formatEndpoint } from '../../../src/config/values/address.js';
import { ticksPerSecond } from '../../../src/kernel/clock.js';
import type { Datagram } from '../../../testbed/frames.js';
import { macOf, VERDICTS, type MadeUpHost, type ReloadPoint } from '../../../testbed/kernel-balancer.js';
import { Random } from '../random.js';
import { KernelBalancer, refreshPools, serviceCounts, setFailed } from './data-plane.js';
import { datagramIn, frameOf } from './framing.js';
import { CID_CONFIG, Server, type Stack } from './servers.js';

export interface Endpoint {
  address: string;
  port: number;
}

export interface Plan {
  forward: string;
  /** Of the clients, and by default of the servers. */
  family: 4 | 6;
  serverFamily?: 4 | 6;
  stacks: Stack[];
  /** How many ports `nat` has, if not the default's. */
  ports?: number;
  serverPort?: number;
  /** Further fields of the service, and of the file. */
  service?: object;
  conf?: object;
  seed?: string;
}

export interface Delivery {
  server: Server;
  /** With the addresses and ports that the server sees. */
  seen: Datagram;
}

export const FIRST_NAT_PORT = 20_000;

// Slows the balancer's clock, so that a loaded machine ages nothing.
const CLOCK_DIVISOR = 200;

export class Deployment {
  readonly random: Random;
  readonly servers: Server[];
  readonly listeners: Endpoint[];
  readonly translates: boolean;
  /** Changes to these, to `servers` and to `listeners` take effect with `reload`. */
  service: object;
  conf: object;
  host: MadeUpHost = { ticksPerSecond: CLOCK_DIVISOR * ticksPerSecond() };
  /** Without one, servers listen on the port that the client dials. */
  serverPort?: number;
  kernel: InstanceType<typeof KernelBalancer>;
  /** In seconds. */
  now = 0;
  /** What has happened, for the message of a failure. An entry without a subject concerns everybody. */
  readonly history: { subject?: object; text: string }[] = [];
  private readonly byMac = new Map<string, Server>();
  private clients = 0;

  constructor(readonly plan: Plan) {
    const { forward, family, serverFamily = family, stacks, ports } = plan;
    this.random = new Random(plan.seed ?? 1);
    this.servers = stacks.map((stack, index) => new Server(index + 1, stack, serverFamily));
    this.listeners = [10, 11].map((n) => ({
      address: family === 4 ? `203.0.113.${n}` : `2001:db8:f::${n}`,
      port: 443,
    }));
    this.translates = forward.endsWith('nat');
    this.service = { ...plan.service };
    this.conf = { ...plan.conf };
    this.serverPort = plan.serverPort;
    if (ports) this.host.natPorts = { first: FIRST_NAT_PORT, count: ports, gapFirst: 0, gapLength: 0 };
    this.kernel = this.newBalancer();
  }

  /** An address and port that nobody has used. */
  newSocket(): Endpoint {
    const [host, port] = [1 + (this.clients % 250), 1024 + Math.floor(this.clients++ / 250)];
    return { address: this.plan.family === 4 ? `198.51.100.${host}` : `2001:db8:c::${host}`, port };
  }

  /** What the balancer sends on for this frame, if anything. */
  forward(input: Buffer): { server?: Server; frame: Buffer } | undefined {
    const { verdict, frame } = this.kernel.balancer.links[0].program.testRun(input);
    return VERDICTS[verdict] === 'tx'
      ? { server: this.byMac.get(frame.toString('hex', 0, 6)), frame }
      : undefined;
  }

  toServer(datagram: Datagram): Delivery | undefined {
    const sent = this.forward(frameOf(datagram));
    return sent?.server && { server: sent.server, seen: this.translates ? datagramIn(sent.frame) : datagram };
  }

  /** With direct return, a reply does not pass the balancer. */
  toClient(reply: Datagram): Datagram | undefined {
    if (!this.translates) return reply;
    const sent = this.forward(frameOf(reply));
    return sent && datagramIn(sent.frame);
  }

  wait(seconds: number): void {
    this.kernel.age(seconds);
    this.now += seconds;
    this.note(`${seconds} s pass`);
  }

  /** Does what `drain`, `undrain` and the health checks do. */
  mark(server: Server, state: Partial<Pick<Server, 'drained' | 'failed'>>): void {
    Object.assign(server, state);
    this.note(`${server}: ${JSON.stringify(state)}`);
    this.publish([server]);
  }

  reload(what = 'no change'): void {
    this.note(`reload: ${what}`);
    this.kernel.reload(this.confJson(), this.host);
  }

  /** Doubles `table_size`, which copies the tables. */
  growTables(pause: (point: ReloadPoint) => void): void {
    this.conf = { ...this.conf, table_size: 2 * this.kernel.balancer.manifest.tableSize };
    this.kernel.reloadWithPauses(this.confJson(), (point) => {
      this.note(point);
      pause(point);
    });
    this.note('the tables have grown');
  }

  /** Another balancer, which has seen nothing, gets all the traffic. */
  takeOver(): void {
    this.note('another balancer takes over');
    this.kernel.close();
    this.kernel = this.newBalancer();
    this.publish(this.servers);
  }

  private newBalancer() {
    const seed = `${this.plan.seed} ${this.history.length}`;
    return new KernelBalancer(this.confJson(), { ...this.host, seed });
  }

  note(text: string, subject?: object): void {
    this.history.push({ subject, text });
  }

  /** The service's counters that are not zero. */
  counters(): string {
    const { balancer } = this.kernel;
    return JSON.stringify(
      serviceCounts(balancer, balancer.services[0].slot),
      (_, value) => value || undefined,
    );
  }

  close(): void {
    this.kernel.close();
  }

  private publish(servers: Server[]): void {
    const { balancer } = this.kernel;
    for (const { address, drained, failed } of servers) {
      const { slot } = balancer.services[0].servers.find(({ server }) => server.address === address)!;
      balancer.serverState(slot).set('drained', drained);
      setFailed(balancer, slot, failed);
    }
    refreshPools(balancer);
  }

  private confJson(): object {
    for (const server of this.servers) this.byMac.set(macOf(server.address).toString('hex'), server);
    const servers = this.servers.map(({ address, sid, weight, down }) => ({
      address: formatEndpoint({ address, port: this.serverPort }),
      sid: sid.toString('hex'),
      weight,
      down,
    }));
    const listen = this.listeners.map(formatEndpoint);
    const service = {
      listen,
      forward: this.plan.forward,
      cid_configs: [CID_CONFIG],
      servers,
      ...this.service,
    };
    return { ...this.conf, services: [service] };
  }
}
