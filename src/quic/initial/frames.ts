// The frames that an Initial packet may hold (RFC 9000, sections 12.4 and 19).

import { Cursor, varint } from './wire.js';

const PADDING = 0x00;
const PING = 0x01;
const ACK = 0x02;
const ACK_WITH_ECN = 0x03;
const CRYPTO = 0x06;
const NEW_CONNECTION_ID = 0x18;
const CONNECTION_CLOSE = 0x1c;

export type InitialFrame =
  | { readonly type: 'padding'; readonly length: number }
  | { readonly type: 'ping' }
  | { readonly type: 'ack'; readonly largest: number }
  | { readonly type: 'crypto'; readonly offset: number; readonly data: Buffer }
  | { readonly type: 'close'; readonly errorCode: number; readonly reason: Buffer };

/**
 * A payload's frames in order, with each run of PADDING as one. They share its memory. Undefined if a frame is
 * cut short or not allowed in an Initial. Browsers split and shuffle their CRYPTO frames, so mind the offsets.
 */
export function readFrames(payload: Buffer): InitialFrame[] | undefined {
  const cursor = new Cursor(payload);
  const frames: InitialFrame[] = [];
  while (!cursor.atEnd) {
    const start = cursor.offset;
    while (payload[cursor.offset] === PADDING) cursor.offset++;
    const length = cursor.offset - start;
    const frame = length > 0 ? ({ type: 'padding', length } as const) : readFrame(cursor);
    if (!frame || cursor.overrun) return undefined;
    frames.push(frame);
  }
  return frames;
}

function readFrame(cursor: Cursor): InitialFrame | undefined {
  const type = cursor.varint();
  switch (type) {
    case PING:
      return { type: 'ping' };
    case ACK:
    case ACK_WITH_ECN:
      return readAck(cursor, type === ACK_WITH_ECN);
    case CRYPTO:
      return { type: 'crypto', offset: cursor.varint(), data: cursor.octets(cursor.varint()) };
    case CONNECTION_CLOSE: {
      const errorCode = cursor.varint();
      cursor.varint(); // The type of the frame at fault.
      return { type: 'close', errorCode, reason: cursor.octets(cursor.varint()) };
    }
    default:
      return undefined;
  }
}

function readAck(cursor: Cursor, hasEcnCounts: boolean): InitialFrame {
  const largest = cursor.varint();
  cursor.varint(); // The delay.
  const furtherRanges = cursor.varint();
  const remainingFields = 1 + 2 * furtherRanges + (hasEcnCounts ? 3 : 0);
  for (let field = 0; field < remainingFields && !cursor.overrun; field++) cursor.varint();
  return { type: 'ack', largest };
}

export const PING_FRAME = Buffer.of(PING);

/** Only for a 1-RTT packet. */
export function newCidFrame(
  sequence: number,
  retirePriorTo: number,
  cid: Buffer,
  resetToken: Buffer,
): Buffer {
  return Buffer.concat([
    Buffer.of(NEW_CONNECTION_ID),
    varint(sequence),
    varint(retirePriorTo),
    Buffer.of(cid.length),
    cid,
    resetToken,
  ]);
}

export function cryptoFrame(offset: number, data: Buffer): Buffer {
  return Buffer.concat([Buffer.of(CRYPTO), varint(offset), varint(data.length), data]);
}

/** A CONNECTION_CLOSE with a transport error code; 0 means no error. */
export function closeFrame(errorCode: number, reason = ''): Buffer {
  const phrase = Buffer.from(reason);
  return Buffer.concat([
    Buffer.of(CONNECTION_CLOSE),
    varint(errorCode),
    varint(0),
    varint(phrase.length),
    phrase,
  ]);
}
