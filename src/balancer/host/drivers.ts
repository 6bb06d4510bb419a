// What network drivers do not report about their XDP, or report too late. From the sources of Linux 6.12;
// docs/reference/hosts.md has the same for the operator.

import { hasCode } from '../../kernel/libc.js';
import type { Link } from '../../kernel/netlink/links.js';
import { channels, driver, features, hashesUdpPorts, type Channels } from '../../kernel/sockets/ethtool.js';

export interface DriverFacts {
  /** It redirects in both directions, though it may say so only while it runs a program, or on a new kernel. */
  readonly redirects?: boolean;
  /** Its first program does not take the link down. */
  readonly keepsLink?: boolean;
  /** It takes the link down even to replace a program. */
  readonly restartsToReplace?: boolean;
  /** The most that it takes in native mode with pages of 4 KiB, where it has no XDP fragments. */
  readonly maxMtu?: number;
  /** XDP takes a transmit queue for each queue in use, so at most half may be. */
  readonly halvesQueues?: boolean;
  /** With larger pages than 4 KiB, it leaves only SMALL_HEADROOM in front of a frame. */
  readonly skimpsOnHeadroom?: boolean;
}

/** NET_SKB_PAD, less the `struct xdp_frame` that the kernel keeps there. */
export const SMALL_HEADROOM = 24;

const INTEL = { redirects: true, skimpsOnHeadroom: true };

const DRIVERS: Record<string, DriverFacts | undefined> = {
  bnxt_en: { redirects: true, restartsToReplace: true },
  ena: { redirects: true, maxMtu: 3498, halvesQueues: true },
  gve: { redirects: true, restartsToReplace: true, maxMtu: 2032, halvesQueues: true },
  i40e: INTEL,
  ice: INTEL,
  igb: INTEL,
  igc: { redirects: true, restartsToReplace: true, maxMtu: 1500 },
  ixgbe: INTEL,
  mana: { keepsLink: true },
  mlx5_core: { redirects: true },
  sfc: { redirects: true },
  tun: { redirects: true, keepsLink: true },
  virtio_net: { redirects: true, keepsLink: true },
};

/** An interface, with what ethtool says of it. */
export interface Card extends Link {
  readonly driver?: string;
  readonly channels?: Channels;
  readonly hasLro: boolean;
  /** The flow types, as ethtool names them, whose receive queue is chosen by the addresses alone. */
  readonly portBlindHashes: readonly ('udp4' | 'udp6')[];
}

export function factsOf(card: Pick<Card, 'driver'>): DriverFacts {
  return DRIVERS[card.driver ?? ''] ?? {};
}

export function cardOf(link: Link): Card {
  const { name } = link;
  try {
    return {
      ...link,
      driver: driver(name),
      channels: channels(name),
      hasLro: features(name).get('rx-lro') === true,
      portBlindHashes: (['udp4', 'udp6'] as const).filter((type) => hashesUdpPorts(name, type) === false),
    };
  } catch (error) {
    // It has just been renamed or removed.
    if (hasCode(error, 'ENODEV')) return { ...link, hasLro: false, portBlindHashes: [] };
    throw error;
  }
}
