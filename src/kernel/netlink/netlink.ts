// Synchronous rtnetlink: see netlink(7) and rtnetlink(7).
import { constants } from 'node:os';
import { cString } from '../ffi.js';
import {
  check,
  close,
  closeOnError,
  errno,
  libc,
  setSocketOption,
  socket,
  SystemError,
  u32,
} from '../libc.js';
import { SOCK_RAW } from '../sockets/common.js';

export const AF_NETLINK = 16;
const NETLINK_ROUTE = 0;
const SOL_NETLINK = 270;
const NETLINK_CAP_ACK = 10;
const NETLINK_GET_STRICT_CHK = 12;
const NETLINK_EXT_ACK = 11;
const MSG_TRUNC = 0x20;

export const NLMSG_SIZE = 16;
export const NLMSG_ERROR = 2;
const NLMSG_DONE = 3;
const NLMSGERR_ATTR_MSG = 1;
const NLA_F_NESTED = 0x8000;
const NLA_TYPE_MASK = 0x3fff;

export const NLM_F_REQUEST = 0x1;
const NLM_F_ACK = 0x4;
const NLM_F_DUMP_INTR = 0x10;
const NLM_F_DUMP = 0x300;
export const NLM_F_REPLACE = 0x100;
export const NLM_F_EXCL = 0x200;
export const NLM_F_CREATE = 0x400;

const DUMP_ATTEMPTS = 20;

function aligned(length: number): number {
  return (length + 3) & ~3;
}

/** Encodes an attribute. A number takes 32 bits, and an array holds nested attributes. */
export function attribute(type: number, value: Buffer | number | string | Buffer[]): Buffer {
  if (typeof value === 'number') return attribute(type, u32(value >>> 0));
  if (typeof value === 'string') return attribute(type, Buffer.from(`${value}\0`));
  if (Array.isArray(value)) return attribute(type | NLA_F_NESTED, Buffer.concat(value));
  const encoded = Buffer.allocUnsafe(aligned(4 + value.length)).fill(0);
  encoded.writeUInt16LE(4 + value.length, 0);
  encoded.writeUInt16LE(type, 2);
  encoded.set(value, 4);
  return encoded;
}

/** Splits records that each begin with their own 16-bit length, such as attributes and next hops. */
export function records(data: Buffer): Buffer[] {
  const found: Buffer[] = [];
  for (let start = 0; start + 4 <= data.length;) {
    const length = data.readUInt16LE(start);
    if (length < 4) break;
    found.push(data.subarray(start, start + length));
    start += aligned(length);
  }
  return found;
}

/** The attributes of a message, by type. */
export class Attributes {
  private readonly byType = new Map<number, Buffer>();

  constructor(data: Buffer) {
    for (const record of records(data)) this.byType.set(record.readUInt16LE(2) & NLA_TYPE_MASK, record);
  }

  bytes(type: number): Buffer | undefined {
    return this.byType.get(type)?.subarray(4);
  }

  u32(type: number): number | undefined {
    return this.byType.get(type)?.readUInt32LE(4);
  }

  text(type: number): string | undefined {
    const bytes = this.bytes(type);
    return bytes && cString(bytes);
  }

  /** Empty if the attribute is absent. */
  nested(type: number): Attributes {
    return new Attributes(this.bytes(type) ?? Buffer.alloc(0));
  }
}

export interface Request {
  /** Completes "Cannot ...". */
  action: string;
  type: number;
  flags?: number;
  /** The fixed header of this type of message, then its attributes. */
  body: Buffer[];
}

/** Makes a result of a message's body, or leaves it out. It must copy any bytes that it keeps. */
export type Parser<T> = (body: Buffer) => T | undefined;

export function openNetlink(): number {
  const fd = socket(AF_NETLINK, SOCK_RAW, NETLINK_ROUTE);
  return closeOnError(fd, () => {
    setSocketOption(fd, SOL_NETLINK, NETLINK_EXT_ACK, 1);
    setSocketOption(fd, SOL_NETLINK, NETLINK_CAP_ACK, 1);
    // Without this the kernel ignores a dump's filters.
    setSocketOption(fd, SOL_NETLINK, NETLINK_GET_STRICT_CHK, 1);
    return fd;
  });
}

/** Sends a request and returns the replies that precede its acknowledgement. */
export function request<T = never>(message: Request, parse?: Parser<T>): T[] {
  return exchange(message, NLM_F_ACK, parse).results;
}

/** Lists a table, again if it changed meanwhile so that entries may have been skipped. */
export function dump<T>(message: Request, parse: Parser<T>): T[] {
  for (let attempt = 0; attempt < DUMP_ATTEMPTS; attempt++) {
    const { results, interrupted } = exchange(message, NLM_F_DUMP, parse);
    if (!interrupted) return results;
  }
  throw new SystemError(message.action, constants.errno.EAGAIN, 'the list keeps changing', 'Try again.');
}

function encode({ type, flags = 0, body }: Request, moreFlags: number): Buffer {
  const message = Buffer.concat([Buffer.alloc(NLMSG_SIZE), ...body]);
  message.writeUInt32LE(message.length, 0);
  message.writeUInt16LE(type, 4);
  message.writeUInt16LE(NLM_F_REQUEST | flags | moreFlags, 6);
  return message;
}

const inbox = Buffer.allocUnsafeSlow(65536);

function receive(fd: number, action: string): Buffer {
  let length: number;
  do length = libc.recv(fd, inbox, inbox.length, MSG_TRUNC);
  while (length < 0 && errno() === constants.errno.EINTR);
  if (check(length, action) > inbox.length) throw new SystemError(action, constants.errno.EMSGSIZE);
  return inbox.subarray(0, length);
}

function checkOutcome(type: number, body: Buffer, action: string): void {
  const error = -body.readInt32LE(0);
  if (error <= 0) return;
  // An error message quotes the request's header before its own attributes.
  const details = new Attributes(body.subarray(type === NLMSG_ERROR ? 4 + NLMSG_SIZE : 4));
  throw new SystemError(action, error, details.text(NLMSGERR_ATTR_MSG));
}

// A socket for each request: it costs microseconds, belongs to the caller's present network namespace,
// and can hold no stale reply.
function exchange<T>(
  message: Request,
  flags: number,
  parse?: Parser<T>,
): { results: T[]; interrupted: boolean } {
  const fd = openNetlink();
  try {
    const encoded = encode(message, flags);
    check(libc.send(fd, encoded, encoded.length, 0), message.action);
    const results: T[] = [];
    let interrupted = false;
    for (;;) {
      const data = receive(fd, message.action);
      for (let start = 0; start < data.length; start += aligned(data.readUInt32LE(start))) {
        const type = data.readUInt16LE(start + 4);
        const body = data.subarray(start + NLMSG_SIZE, start + data.readUInt32LE(start));
        if (data.readUInt16LE(start + 6) & NLM_F_DUMP_INTR) interrupted = true;
        if (type === NLMSG_ERROR || type === NLMSG_DONE) {
          checkOutcome(type, body, message.action);
          return { results, interrupted };
        }
        const result = parse?.(body);
        if (result !== undefined) results.push(result);
      }
    }
  } finally {
    close(fd);
  }
}
