// What a driver can do in native XDP, from the generic netlink family "netdev" (Linux 6.3, linux/netdev.h).
import { constants } from 'node:os';
import { check, close, errno, hasCode, libc, socket, SystemError } from '../libc.js';
import { SOCK_RAW } from '../sockets/common.js';
import { AF_NETLINK, attribute, Attributes, NLM_F_REQUEST, NLMSG_ERROR, NLMSG_SIZE } from './netlink.js';

const NETLINK_GENERIC = 16;
const HEADERS_SIZE = NLMSG_SIZE + 4;

const CONTROL = { family: 0x10, getFamily: 3, familyId: 1, familyName: 2 };
const NETDEV = { getDevice: 1, ifindex: 1, xdpFeatures: 3 };
const NETDEV_XDP_ACT_REDIRECT = 2;
const NETDEV_XDP_ACT_NDO_XMIT = 4;
const NETDEV_XDP_ACT_NDO_XMIT_SG = 64;

export interface XdpFeatures {
  /** Its program may return XDP_REDIRECT. */
  readonly redirects: boolean;
  /** It transmits redirected frames. Many drivers say so only while they run a program. */
  readonly takesFrames: boolean;
  /** Those that span buffers too. */
  readonly takesMultiBuffer: boolean;
}

/** One request with one attribute, which draws one reply. */
function ask(fd: number, family: number, command: number, argument: Buffer, action: string): Attributes {
  const message = Buffer.concat([Buffer.alloc(HEADERS_SIZE), argument]);
  message.writeUInt32LE(message.length, 0);
  message.writeUInt16LE(family, 4);
  message.writeUInt16LE(NLM_F_REQUEST, 6);
  message.set([command, 1], NLMSG_SIZE);
  check(libc.send(fd, message, message.length, 0), action);

  const reply = Buffer.alloc(8192);
  let length: number;
  do length = libc.recv(fd, reply, reply.length, 0);
  while (length < 0 && errno() === constants.errno.EINTR);
  check(length, action);
  if (reply.readUInt16LE(4) === NLMSG_ERROR) throw new SystemError(action, -reply.readInt32LE(NLMSG_SIZE));
  return new Attributes(reply.subarray(HEADERS_SIZE, length));
}

/** Undefined where the kernel is too old to say, or the interface has gone. */
export function xdpFeatures(ifindex: number): XdpFeatures | undefined {
  const action = `read the XDP features of interface ${ifindex}`;
  const fd = socket(AF_NETLINK, SOCK_RAW, NETLINK_GENERIC);
  try {
    const family = ask(
      fd,
      CONTROL.family,
      CONTROL.getFamily,
      attribute(CONTROL.familyName, 'netdev'),
      action,
    );
    const id = family.bytes(CONTROL.familyId)?.readUInt16LE() ?? 0;
    const device = ask(fd, id, NETDEV.getDevice, attribute(NETDEV.ifindex, ifindex), action);
    const bits = device.u32(NETDEV.xdpFeatures) ?? 0;
    return {
      redirects: (bits & NETDEV_XDP_ACT_REDIRECT) !== 0,
      takesFrames: (bits & NETDEV_XDP_ACT_NDO_XMIT) !== 0,
      takesMultiBuffer: (bits & NETDEV_XDP_ACT_NDO_XMIT_SG) !== 0,
    };
  } catch (error) {
    if (hasCode(error, 'ENOENT', 'ENODEV')) return undefined;
    throw error;
  } finally {
    close(fd);
  }
}
