// The client's NAT router, in nftables. It chooses the public endpoints, and can rebind and lose packets.
import type { Endpoint } from '../../src/quic/proxy-header.js';
import type { Host, Network } from '../../testbed/netns.js';

export interface Conditions {
  /** The public endpoint of each mapping, in the order of first use. A rebinding goes on to the `later` ones. */
  endpoints: { first: Endpoint[]; later: Endpoint[] };
  /** Gives the client a new mapping once it has been sent this many octets. */
  rebindAfter?: number;
  /** Drops every twentieth packet in each direction, starting with the second. */
  lossy?: boolean;
}

/** The packets of each named counter. */
export function nftCounts(host: Host): Record<string, number> {
  const counters = host.exec('nft', 'list', 'counters').matchAll(/counter (\w+) {\s*packets (\d+)/g);
  return Object.fromEntries([...counters].map(([, name, packets]) => [name, Number(packets)]));
}

/** Its eth0 faces the balancer and its eth1 the client. */
export class Gateway {
  private zone = 0;

  constructor(
    private readonly net: Network,
    readonly host: Host,
  ) {}

  /** Mappings belong to a conntrack zone, so moving the client to a new zone forgets them. */
  impose({ endpoints: { first, later }, rebindAfter, lossy }: Conditions): void {
    const [zone, zoneAfterRebinding] = [++this.zone, ++this.zone];
    const translate = (endpoints: Endpoint[]): string => {
      const mappings = endpoints.map(({ address, port }, index) => `${index} : ${address} . ${port}`);
      return `ip protocol udp snat ip to numgen inc mod ${mappings.length} map { ${mappings} }`;
    };
    const lose = (from: string, counter: string): string =>
      `iifname ${from} numgen inc mod 20 == 1 counter name ${counter} drop`;
    const rules = `
      flush ruleset
      table ip compat {
        counter lost_up {}
        counter lost_down {}
        set rebound { type ipv4_addr; flags dynamic; }
        chain zones {
          type filter hook prerouting priority raw
          ip saddr @rebound ct original zone set ${zoneAfterRebinding} accept
          iifname eth1 ct original zone set ${zone}
        }
        chain forward {
          type filter hook forward priority filter
          ip protocol != udp drop
          ${lossy ? lose('eth1', 'lost_up') : ''}
          ${lossy ? lose('eth0', 'lost_down') : ''}
          ${rebindAfter ? `iifname eth0 quota over ${rebindAfter} bytes add @rebound { ip daddr }` : ''}
        }
        chain translate {
          type nat hook postrouting priority srcnat
          ip saddr @rebound ${translate(later)}
          iifname eth1 ${translate(rebindAfter ? first : [...first, ...later])}
        }
      }
    `;
    this.host.exec('nft', '-f', this.net.file('gateway.nft', rules));
  }

  lost(): { up: number; down: number } {
    const { lost_up, lost_down } = nftCounts(this.host);
    return { up: lost_up, down: lost_down };
  }
}
