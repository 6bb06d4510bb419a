import { constants } from 'node:os';
import { check, close, closeOnError, errno, libc } from '../libc.js';
import { MSG_DONTWAIT } from '../sockets/common.js';
import { AF_NETLINK, NLMSG_SIZE, openNetlink } from './netlink.js';

export type NetworkChange = 'link' | 'address' | 'route' | 'neighbour';

export interface NetworkWatch {
  close(): void;
}

const POLL_MILLISECONDS = 50;
// More than the socket's buffer holds by default, yet a bound on how long a flood can occupy the event loop.
const MESSAGES_PER_POLL = 1024;

// RTNLGRP_*: links, neighbours, IPv4 addresses, routes and rules, the same for IPv6, and next-hop objects.
const GROUPS = [1, 3, 5, 7, 8, 9, 11, 19, 32];
const EVERYTHING: NetworkChange[] = ['link', 'address', 'route', 'neighbour'];

// Message types come in fours (new, delete, get, set). Rules and next-hop objects change routes.
const CHANGES: Record<number, NetworkChange | undefined> = { 16: 'link', 20: 'address', 28: 'neighbour' };

function subscribe(): number {
  const fd = openNetlink();
  const address = Buffer.alloc(12); // struct sockaddr_nl
  address.writeUInt16LE(AF_NETLINK, 0);
  address.writeUInt32LE(
    GROUPS.reduce((mask, group) => mask + 2 ** (group - 1), 0),
    8,
  );
  closeOnError(fd, () => check(libc.bind(fd, address, address.length), 'watch the network for changes'));
  return fd;
}

function drain(fd: number): Set<NetworkChange> {
  const changes = new Set<NetworkChange>();
  // Only the header is read; the kernel discards the rest of each message.
  const header = Buffer.allocUnsafe(NLMSG_SIZE);
  for (let count = 0; count < MESSAGES_PER_POLL; count++) {
    if (libc.recv(fd, header, header.length, MSG_DONTWAIT) >= 0) {
      changes.add(CHANGES[header.readUInt16LE(4) & ~3] ?? 'route');
    } else if (errno() === constants.errno.EAGAIN) {
      break;
    } else {
      // ENOBUFS: messages were lost. More may be, unannounced, until the queue has emptied.
      EVERYTHING.forEach((change) => changes.add(change));
    }
  }
  return changes;
}

/**
 * Calls `onChange` shortly after the network changes, once for a whole burst, with the kinds of change seen.
 * A change of link or address can remove IPv4 routes without a 'route' change. Keeps the process alive.
 */
export function watchNetwork(onChange: (changes: ReadonlySet<NetworkChange>) => void): NetworkWatch {
  const fd = subscribe();
  let open = true;
  const timer = setInterval(() => {
    const changes = drain(fd);
    if (changes.size > 0) onChange(changes);
  }, POLL_MILLISECONDS);
  return {
    close(): void {
      clearInterval(timer);
      if (open) close(fd);
      open = false;
    },
  };
}
