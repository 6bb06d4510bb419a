import { openSync } from 'node:fs';
import { cString } from '../ffi.js';
import { checkFs, close, closeOnError, duplicate, hasCode, ioctl, libcFunction, socket } from '../libc.js';
import { setLinkAttribute, setLinkUp } from '../netlink/links.js';
import { attribute } from '../netlink/netlink.js';
import { AF_UNIX, SOCK_DGRAM } from './common.js';

const TUNSETIFF = 0x400454ca;
const SIOCSIFFLAGS = 0x8914;
const SIOCGIFINDEX = 0x8933;
const IFF_TAP = 0x0002;
const IFF_MULTI_QUEUE = 0x0100;
const IFF_NO_PI = 0x1000;
const IFF_NOARP = 0x0080;
const IFNAMSIZ = 16;
const IFREQ_SIZE = 40;
const AF_INET6 = 10;
const IFLA_ADDRESS = 1;
const IFLA_AF_SPEC = 26;
const IFLA_INET6_ADDR_GEN_MODE = 8;
const IN6_ADDR_GEN_MODE_NONE = 1;

const write = libcFunction<(fd: number, data: Buffer, length: number) => number>(
  'long write(int, const void *, size_t)',
);

/** Makes an Ethernet frame arrive on the tap of this descriptor. False if the device is down or gone. */
export function writeFrame(fd: number, frame: Buffer): boolean {
  return write(fd, frame, frame.length) === frame.length;
}

/** A tap device with no addresses and no ARP, which goes when it is closed or this process ends. */
export class Tap {
  /** `pattern` holds `%d`, for which the kernel finds a free number. The device starts down. */
  static create(pattern: string, mac?: Buffer): Tap {
    const { fd, request } = openQueue(pattern, 'create a tap device');
    return closeOnError(fd, () => {
      const name = cString(request.subarray(0, IFNAMSIZ));

      request.writeUInt16LE(IFF_NOARP, IFNAMSIZ);
      deviceIoctl(SIOCSIFFLAGS, request, `turn ARP off on ${name}`);
      deviceIoctl(SIOCGIFINDEX, request, `find ${name}`);
      const index = request.readInt32LE(IFNAMSIZ);
      withholdLinkLocalAddress(index, name);
      if (mac?.some((octet) => octet !== 0))
        setLinkAttribute(index, attribute(IFLA_ADDRESS, mac), `set the address of ${name}`);
      return new Tap(fd, name, index);
    });
  }

  /** Writes to another process's tap as well. The device stays until both have closed it. */
  static join({ name, index }: { name: string; index: number }): Tap {
    return new Tap(openQueue(name, `open a queue of ${name}`).fd, name, index);
  }

  /** False in a container whose runtime does not allow the device. */
  static isAvailable(): boolean {
    try {
      close(openSync('/dev/net/tun', 'r+'));
      return true;
    } catch {
      return false;
    }
  }

  private constructor(
    private readonly fd: number,
    readonly name: string,
    readonly index: number,
  ) {}

  up(): void {
    setLinkUp(this.index);
  }

  write(frame: Buffer): boolean {
    return writeFrame(this.fd, frame);
  }

  /** For another thread, which closes it. The device stays until then. */
  duplicateFd(): number {
    return duplicate(this.fd);
  }

  close(): void {
    close(this.fd);
  }
}

/** Makes the device if there is none of that name. `request` comes back with the name that it has. */
function openQueue(name: string, action: string): { fd: number; request: Buffer } {
  const fd = checkFs(
    'open /dev/net/tun',
    () => openSync('/dev/net/tun', 'r+'),
    'Load the tun module; in a container, pass the device in (--device /dev/net/tun).',
  );
  const request = Buffer.alloc(IFREQ_SIZE);
  request.write(name, 0, IFNAMSIZ - 1);
  request.writeUInt16LE(IFF_TAP | IFF_NO_PI | IFF_MULTI_QUEUE, IFNAMSIZ);
  closeOnError(fd, () => ioctl(fd, TUNSETIFF, request, action));
  return { fd, request };
}

function deviceIoctl(request: number, argument: Buffer, action: string): void {
  const fd = socket(AF_UNIX, SOCK_DGRAM, 0);
  try {
    ioctl(fd, request, argument, action);
  } finally {
    close(fd);
  }
}

/** Through netlink, because a container's /proc/sys is read-only. */
function withholdLinkLocalAddress(index: number, name: string): void {
  const mode = attribute(IFLA_INET6_ADDR_GEN_MODE, Buffer.of(IN6_ADDR_GEN_MODE_NONE));
  try {
    setLinkAttribute(
      index,
      attribute(IFLA_AF_SPEC, [attribute(AF_INET6, [mode])]),
      `keep IPv6 addresses off ${name}`,
    );
  } catch (error) {
    if (!hasCode(error, 'EAFNOSUPPORT')) throw error;
  }
}
