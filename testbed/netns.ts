// Test networks of namespaces, veth pairs and bridges, with no way out to the machine's own network.
//
//   const net = new Network();
//   const lan = net.bridge('lan');
//   const balancer = net.host('balancer');
//   lan.connect(balancer, ['192.0.2.10/24', '2001:db8::10/64']);
//   await cli(balancer, 'attach', 'eth0', '-c', net.file('conf.json', text)).line('attached');
//   await net.close();
import { randomBytes } from 'node:crypto';
import { chmodSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { constants, tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { Host } from './host.js';

export { cli, Host, projectRoot } from './host.js';
export { Process, until, type Outcome } from './process.js';

export interface Interface {
  host: Host;
  name: string;
  index: number;
  mac: string;
  /** The other end of the veth pair. */
  peer: Interface;
}

export interface LinkOptions {
  mtu?: number;
  /** Default true: senders fill checksums in, since XDP on a veth would forward them unfinished. */
  softwareChecksums?: boolean;
  /**
   * Default true: turns GRO on at the far end, without which a veth silently loses native XDP_TX frames.
   * Before Linux 5.13 that is no cure; tests in the VM use `plugCard`.
   */
  peerGro?: boolean;
}

export interface LinkEnd {
  host: Host;
  /** With prefix lengths, as in `192.0.2.1/24`. */
  addresses?: string[];
  /** Default: the host's next of eth0, eth1 and so on. */
  name?: string;
}

const openNetworks = new Set<Network>();
let watchingExit = false;

function closeNetworksAtExit(): void {
  if (watchingExit) return;
  watchingExit = true;
  process.on('exit', () => openNetworks.forEach((network) => void network.close()));
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const) {
    process.on(signal, () => process.exit(128 + constants.signals[signal]));
  }
}

export class Network {
  /** A scratch folder that is removed with the network. */
  readonly folder = mkdtempSync(join(tmpdir(), 'quiclb-'));
  private readonly id = randomBytes(3).toString('hex');
  private readonly hosts: Host[] = [];
  private readonly interfaceCounts = new Map<Host, number>();
  // A veth whose index equals its peer's takes up to a second to come up, so no index is used twice.
  private nextIndex = 100;

  constructor() {
    closeNetworksAtExit();
    openNetworks.add(this);
  }

  host(name: string): Host {
    const host = new Host(name, `qlb-${this.id}-${name}`);
    this.hosts.push(host);
    // A new namespace copies the machine's IPv4 settings, which tests must not depend on.
    host.sysctl({
      'net.ipv4.ip_forward': 0,
      'net.ipv4.conf.all.rp_filter': 0,
      'net.ipv4.conf.default.rp_filter': 0,
      'net.ipv6.conf.default.accept_dad': 0,
    });
    host.ip('link set lo up');
    return host;
  }

  /** A host that forwards IPv4 and IPv6. */
  router(name: string): Host {
    const router = this.host(name);
    router.sysctl({ 'net.ipv4.ip_forward': 1, 'net.ipv6.conf.all.forwarding': 1 });
    return router;
  }

  bridge(name: string): Bridge {
    return new Bridge(this, this.host(name));
  }

  /** Joins two hosts with a veth pair. */
  link(a: LinkEnd, b: LinkEnd, options: LinkOptions = {}): [Interface, Interface] {
    const { mtu = 1500, softwareChecksums = true, peerGro = true } = options;
    const [near, far] = [this.newInterface(a), this.newInterface(b)];
    near.peer = far;
    far.peer = near;
    const settings = ({ name, index, mac }: Interface): string =>
      `name ${name} index ${index} address ${mac} mtu ${mtu}`;
    a.host.ip(`link add ${settings(near)} type veth peer ${settings(far)} netns ${b.host.namespace}`);

    const features = [...(softwareChecksums ? ['tx', 'off'] : []), ...(peerGro ? ['gro', 'on'] : [])];
    const bringUp = ({ host, name }: Interface, addresses: string[] = []): void => {
      host.ip(
        ...addresses.map(
          (address) => `address add ${address} dev ${name}${address.includes(':') ? ' nodad' : ''}`,
        ),
        `link set ${name} up`,
      );
      // Once it is up, or its peer is not told that it takes XDP frames.
      if (features.length > 0) host.exec('ethtool', '-K', name, ...features);
    };
    bringUp(near, a.addresses);
    bringUp(far, b.addresses);
    return [near, far];
  }

  /** Writes a file into the scratch folder and returns its path. Objects are written as JSON. */
  file(name: string, content: string | Uint8Array | object): string {
    const path = join(this.folder, name);
    const isRaw = typeof content === 'string' || content instanceof Uint8Array;
    mkdirSync(dirname(path), { recursive: true });
    writeFileSync(path, isRaw ? content : JSON.stringify(content, null, 2));
    return path;
  }

  /** The same, for a file that holds a key: only its owner may read it. */
  secretFile(name: string, content: string | Uint8Array | object): string {
    const path = this.file(name, content);
    chmodSync(path, 0o600);
    return path;
  }

  /** Ends the hosts' processes and removes the hosts. Also happens at exit, and on Ctrl-C. */
  async close(): Promise<void> {
    if (!openNetworks.delete(this)) return;
    // The async wrapper keeps one host's failure from sparing the others.
    const removals = this.hosts.map(async (host) => host.remove());
    rmSync(this.folder, { recursive: true, force: true, maxRetries: 3 });
    await Promise.all(removals);
  }

  private newInterface({ host, name }: LinkEnd): Interface {
    const count = this.interfaceCounts.get(host) ?? 0;
    this.interfaceCounts.set(host, count + 1);
    const index = this.nextIndex++;
    const mac = `02:00:00:00:${index.toString(16).padStart(4, '0').replace(/^../, '$&:')}`;
    return { host, name: name ?? `eth${count}`, index, mac } as Interface;
  }
}

/** A switch: the bridge `br0` in a host of its own. */
export class Bridge {
  constructor(
    private readonly network: Network,
    readonly host: Host,
  ) {
    host.sysctl({ 'net.ipv6.conf.default.disable_ipv6': 1 });
    host.ip('link add br0 type bridge mcast_snooping 0', 'link set br0 up');
  }

  /** Plugs a host in and returns its new interface, whose `peer` is the switch's port. */
  connect(host: Host, addresses: string[] = [], options: LinkOptions & { name?: string } = {}): Interface {
    const [near, port] = this.network.link(
      { host, addresses, name: options.name },
      { host: this.host },
      options,
    );
    this.host.ip(`link set ${port.name} master br0`);
    return near;
  }
}
