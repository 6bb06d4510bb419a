// The ethtool ioctl: see linux/ethtool.h.
import { readdirSync, readFileSync } from 'node:fs';
import { constants } from 'node:os';
import { addressOf, cString } from './ffi.js';
import { AF_INET } from './ip.js';
import { close, hasCode, ioctl, socket, SystemError } from './libc.js';
import { listLinks } from './links.js';

const SOCK_DGRAM = 2;
const SIOCETHTOOL = 0x8946;
const IFNAMSIZ = 16;
const IFREQ_SIZE = 40;

const ETHTOOL = { driverInfo: 0x03, strings: 0x1b, stringSetInfo: 0x37, features: 0x3a, channels: 0x3c };
const ETH_SS_FEATURES = 4;
const ETH_GSTRING_LEN = 32;

/** Sends a struct of `size` bytes that begins with `words`, the first being the command. */
function ethtool(ifname: string, subject: string, size: number, words: number[]): Buffer {
  const action = `read the ${subject} of ${ifname}`;
  // The kernel would cut a long name short, and might find another interface by it.
  if (Buffer.byteLength(ifname) >= IFNAMSIZ) throw new SystemError(action, constants.errno.ENODEV);
  const data = Buffer.alloc(size);
  words.forEach((word, index) => data.writeUInt32LE(word, 4 * index));
  const request = Buffer.alloc(IFREQ_SIZE);
  request.write(ifname);
  request.writeBigUInt64LE(addressOf(data), IFNAMSIZ);
  const fd = socket(AF_INET, SOCK_DGRAM, 0);
  try {
    ioctl(fd, SIOCETHTOOL, request, action);
    return data;
  } finally {
    close(fd);
  }
}

function ifSupported<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch (error) {
    if (hasCode(error, 'EOPNOTSUPP')) return undefined;
    throw error;
  }
}

/** Whether each offload is on, by the kernel's name for it: 'rx-gro', 'rx-lro', 'tx-checksum-ip-generic'. */
export function features(ifname: string): Map<string, boolean> {
  const read = (size: number, ...words: number[]): Buffer => ethtool(ifname, 'offloads', size, words);
  const count = read(20, ETHTOOL.stringSetInfo, 0, 1 << ETH_SS_FEATURES).readUInt32LE(16);
  const names = read(12 + count * ETH_GSTRING_LEN, ETHTOOL.strings, ETH_SS_FEATURES, count).subarray(12);
  // Each block has four words for 32 features: available, requested, active, never changed.
  const blockCount = Math.ceil(count / 32);
  const blocks = read(8 + 16 * blockCount, ETHTOOL.features, blockCount).subarray(8);

  const states = new Map<string, boolean>();
  for (let bit = 0; bit < count; bit++) {
    const name = cString(names.subarray(bit * ETH_GSTRING_LEN, (bit + 1) * ETH_GSTRING_LEN));
    const active = blocks.readUInt32LE(16 * (bit >> 5) + 8);
    if (name) states.set(name, (active & (1 << (bit & 31))) !== 0);
  }
  return states;
}

/** The driver's name, if it gives one; the loopback interface does not. */
export function driver(ifname: string): string | undefined {
  return ifSupported(() => cString(ethtool(ifname, 'driver', 196, [ETHTOOL.driverInfo]).subarray(4, 36)));
}

function queuesInSysfs(ifname: string): number | undefined {
  const link = listLinks().find(({ name }) => name === ifname);
  const folder = `/sys/class/net/${ifname}`;
  try {
    // /sys shows the namespace of whoever mounted it, where the name may be another interface's.
    const mac = readFileSync(`${folder}/address`, 'utf8').replace(/[:\n]/g, '');
    if (mac !== link?.mac.toString('hex')) return undefined;
    return readdirSync(`${folder}/queues`).filter((name) => name.startsWith('rx-')).length;
  } catch {
    return undefined;
  }
}

/** How many receive queues are in use. */
export function receiveQueues(ifname: string): number {
  const channels = ifSupported(() => ethtool(ifname, 'queues', 36, [ETHTOOL.channels]));
  const receiveOnlyAndCombined = channels && channels.readUInt32LE(20) + channels.readUInt32LE(32);
  return receiveOnlyAndCombined || queuesInSysfs(ifname) || 1;
}
