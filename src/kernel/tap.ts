import { openSync } from 'node:fs';
import { cString } from './ffi.js';
import { checkFs, close, closeOnError, hasCode, ioctl, libcFunction, socket } from './libc.js';
import { setLinkAttribute, setLinkUp } from './links.js';
import { attribute } from './netlink.js';

const TUNSETIFF = 0x400454ca;
const SIOCSIFFLAGS = 0x8914;
const SIOCGIFINDEX = 0x8933;
const IFF_TAP = 0x0002;
const IFF_NO_PI = 0x1000;
const IFF_NOARP = 0x0080;
const IFNAMSIZ = 16;
const IFREQ_SIZE = 40;
const AF_UNIX = 1;
const AF_INET6 = 10;
const SOCK_DGRAM = 2;
const IFLA_ADDRESS = 1;
const IFLA_AF_SPEC = 26;
const IFLA_INET6_ADDR_GEN_MODE = 8;
const IN6_ADDR_GEN_MODE_NONE = 1;

const write = libcFunction<(fd: number, data: Buffer, length: number) => number>(
  'long write(int, const void *, size_t)',
);

/** A tap device with no addresses and no ARP, which goes when it is closed or this process ends. */
export class Tap {
  /** `pattern` holds `%d`, for which the kernel finds a free number. The device starts down. */
  static create(pattern: string, mac?: Buffer): Tap {
    const fd = checkFs(
      'open /dev/net/tun',
      () => openSync('/dev/net/tun', 'r+'),
      'Load the tun module; in a container, pass the device in (--device /dev/net/tun).',
    );
    return closeOnError(fd, () => {
      const request = Buffer.alloc(IFREQ_SIZE);
      request.write(pattern, 0, IFNAMSIZ - 1);
      request.writeUInt16LE(IFF_TAP | IFF_NO_PI, IFNAMSIZ);
      ioctl(fd, TUNSETIFF, request, 'create a tap device');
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

  private constructor(
    private readonly fd: number,
    readonly name: string,
    readonly index: number,
  ) {}

  up(): void {
    setLinkUp(this.index);
  }

  /** Makes an Ethernet frame arrive on the device. False if the device is down or gone. */
  write(frame: Buffer): boolean {
    return write(this.fd, frame, frame.length) === frame.length;
  }

  close(): void {
    close(this.fd);
  }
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
