// A packet socket that sees, on every interface, what a classic BPF filter lets through. Needs CAP_NET_RAW.

import { addressOf } from '../ffi.js';
import { check, closeOnError, libc, setSocketOption, socket } from '../libc.js';
import { AF_PACKET, SOCK_DGRAM, SOCK_NONBLOCK, SOL_SOCKET } from './common.js';

const SO_ATTACH_FILTER = 26;

/** IP's are by address family. */
export const ETHERTYPE = { 4: 0x0800, 6: 0x86dd, arp: 0x0806 } as const;

// See linux/filter.h. A jump has the instructions to skip if it holds, and those if it does not.
export const [LOAD_WORD, LOAD_OCTET, IF_EQUAL, IF_ANY_BIT, RETURN] = [0x20, 0x30, 0x15, 0x45, 0x06];
/** Operands of a load: whom the frame is for (SKF_AD_PKTTYPE), and the interface that took it (SKF_AD_IFINDEX). */
export const [PACKET_TYPE, PACKET_IFINDEX] = [0xfffff000 + 4, 0xfffff000 + 8];
export type Instruction = [code: number, operand: number, ifTrue?: number, ifFalse?: number];

/** The filter and the reader both get packets from their IP header on. */
export function openFiltered(ethertype: number, filter: readonly Instruction[]): number {
  // It receives nothing until it is bound to a protocol, so nothing gets past the filter.
  const fd = socket(AF_PACKET, SOCK_DGRAM | SOCK_NONBLOCK, 0);
  return closeOnError(fd, () => {
    // A struct sock_fprog, with its instructions behind it.
    const program = Buffer.alloc(16 + 8 * filter.length);
    program.writeUInt16LE(filter.length);
    program.writeBigUInt64LE(addressOf(program) + 16n, 8);
    filter.forEach(([code, operand, ifTrue = 0, ifFalse = 0], index) => {
      program.set([code, 0, ifTrue, ifFalse], 16 + 8 * index);
      program.writeUInt32LE(operand, 20 + 8 * index);
    });
    setSocketOption(fd, SOL_SOCKET, SO_ATTACH_FILTER, program.subarray(0, 16));

    const address = Buffer.alloc(20); // struct sockaddr_ll
    address.writeUInt16LE(AF_PACKET, 0);
    address.writeUInt16BE(ethertype, 2);
    check(libc.bind(fd, address, address.length), 'bind a packet socket');
    return fd;
  });
}
