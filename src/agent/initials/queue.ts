// One receive queue of a device: where Initials arrive, and where Retries leave.

import { enumerator } from '../../balancer/layouts.js';
import { hasCode, u32, type SystemError } from '../../kernel/libc.js';
import { PacketSocket } from '../../kernel/sockets/packet.js';
import { XdpSocket } from '../../kernel/sockets/xsk.js';
import type { KernelState } from '../threads/kernel-state.js';

export interface QueuePlan {
  /** The place of its first lane in `agent_sockets`. It also names the queue. */
  readonly firstSocket: number;
  readonly linkSlot: number;
  readonly ifindex: number;
  readonly index: number;
  readonly chunks: number;
  /** The interface to send Retries by, through a packet socket. Absent: they leave by the queue's own socket. */
  readonly sendsBy?: number;
}

/** Why a queue has no socket. */
export type Refusal = Pick<SystemError, 'code' | 'message'> & Pick<QueuePlan, 'firstSocket'>;

export const MIN_CHUNKS = 256;

/** Makes do with less memory where the process may not lock as much as is planned. */
function openSocket({ ifindex, index, chunks: planned }: QueuePlan): XdpSocket {
  for (let chunks = planned; ; chunks /= 2) {
    // Retries on their way out hold another quarter at most. The budget keeps the search lane from staying full,
    // so a full lane takes nothing from another.
    const lanes = new Array<number>(enumerator('lane', 'LANE_COUNT')).fill(chunks / 4);
    try {
      return new XdpSocket(ifindex, index, chunks, lanes);
    } catch (error) {
      if (!hasCode(error, 'ENOBUFS') || chunks <= MIN_CHUNKS) throw error;
    }
  }
}

export class Queue {
  readonly socket: XdpSocket;
  private packetSocket?: PacketSocket;

  constructor(
    public plan: QueuePlan,
    kernel: KernelState,
  ) {
    this.socket = openSocket(plan);
    try {
      this.follow(plan);
      this.socket.fds.forEach((fd, lane) =>
        kernel.map('agent_sockets').update(plan.firstSocket + lane, u32(fd)),
      );
    } catch (error) {
      this.close();
      throw error;
    }
  }

  /** The way out can change while the socket is open. */
  follow(plan: QueuePlan): void {
    if (plan.sendsBy !== this.packetSocket?.ifindex) {
      const previous = this.packetSocket;
      this.packetSocket = plan.sendsBy === undefined ? undefined : new PacketSocket(plan.sendsBy);
      previous?.close();
    }
    this.plan = plan;
  }

  /** Sends a frame that lies in the socket's memory, and gives its chunk back. Returns whether it was taken. */
  reply(start: number, end: number): boolean {
    const { socket, packetSocket } = this;
    if (!packetSocket && socket.transmit(start, end)) return true;
    const sent = packetSocket?.send(socket.memory.subarray(start, end));
    socket.recycle(start);
    return sent === true;
  }

  close(): void {
    this.packetSocket?.close();
    this.socket.close();
  }
}
