// Answers ARP and NDP for the service addresses. They are on no interface, so they open no port of the node, and a
// controller that dies leaves nothing behind that would answer.

import { currentEgresses } from '../../balancer/host/stacked-devices.js';
import { familyOf } from '../../config/values/address.js';
import { listLinks, type Link } from '../../kernel/netlink/links.js';
import { NeighbourSocket } from '../../kernel/sockets/neighbour-discovery.js';
import { type Message, ownershipFrame, readArp, readNdp, solicitedNodeGroup } from './frames.js';

/** After an address has come to this node. A frame can be lost, and a switch's port can be slow to open. */
const ANNOUNCE_AFTER_MS = [0, 1000, 2000, 5000];
const RESCAN_MS = 1000;
/** So that a flood of questions leaves the agent its time. */
const MOST_IN_TURN = 256;

export class Responder {
  /** For each address, when it is still to be announced. */
  private addresses = new Map<string, number[]>();
  private attached: readonly { readonly ifindex: number }[] = [];
  private readonly ports = new Map<number, { device: Link; socket: NeighbourSocket }>();
  private rescanAt = 0;

  constructor(private readonly onRival: () => void) {}

  /** Answers for these addresses and no others. Unless `isQuiet`, it announces the new ones. */
  serve(addresses: readonly string[], attached: Responder['attached'], isQuiet = false): void {
    const times = (): number[] => (isQuiet ? [] : ANNOUNCE_AFTER_MS.map((ms) => performance.now() + ms));
    const before = this.addresses;
    this.addresses = new Map(addresses.map((address) => [address, before.get(address) ?? times()]));
    this.attached = attached;
    this.rescanAt = 0;
  }

  /** Call it often. */
  turn(): void {
    const now = performance.now();
    if (now >= this.rescanAt) {
      this.rescanAt = now + RESCAN_MS;
      this.rescan();
    }
    for (const { device, socket } of this.ports.values()) {
      const messages = socket
        .receive(MOST_IN_TURN)
        .flatMap(([family, packet]) => (family === 4 ? readArp : readNdp)(packet) ?? []);
      const ours = (kind: Message['kind']): Message[] =>
        messages.filter((message) => message.kind === kind && this.addresses.has(message.address));
      // After a stall, questions may wait that a new leader has answered since. So its announcement comes first.
      if (ours('announcement').some((message) => !this.isOwn(message))) this.onRival();
      for (const { address, sender } of ours('question'))
        socket.send(ownershipFrame(address, device.mac, sender));
    }
    // Last, for the same reason: those that are overdue would take the neighbours from a new leader.
    for (const [address, times] of this.addresses) {
      if (!(times[0] <= now)) continue;
      times.shift();
      for (const { device, socket } of this.ports.values()) socket.send(ownershipFrame(address, device.mac));
    }
  }

  close(): void {
    this.serve([], []);
    this.rescan();
  }

  /** Two of this node's interfaces may be on one LAN. */
  private isOwn({ sender }: Message): boolean {
    return [...this.ports.values()].some(({ device }) => sender.mac?.equals(device.mac));
  }

  /** The attached interfaces, and the VLANs, bonds and bridges on top of them. A bond speaks for its ports. */
  private rescan(): void {
    const egresses = this.addresses.size > 0 ? currentEgresses(this.attached) : new Map();
    const devices = listLinks().filter(
      ({ index, ethernet, master }) => ethernet && egresses.has(index) && !egresses.has(master),
    );
    for (const [index, { socket }] of this.ports) {
      if (devices.some((device) => device.index === index)) continue;
      socket.close();
      this.ports.delete(index);
    }
    for (const device of devices) {
      const socket = this.ports.get(device.index)?.socket ?? new NeighbourSocket(device.index);
      this.ports.set(device.index, { device, socket });
    }
    const groups = [...this.addresses.keys()]
      .filter((address) => familyOf(address) === 6)
      .map(solicitedNodeGroup);
    for (const { socket } of this.ports.values()) socket.listenTo([...new Set(groups)]);
  }
}
