// Removes and applies the protection of Initial packets (RFC 9001, sections 5.3 and 5.4).

import { createCipheriv, createDecipheriv } from 'node:crypto';
import { TAG_LENGTH } from '../gcm.js';
import { LONG_HEADER, LongHeaderReader } from '../header.js';
import type { QuicVersion } from '../version.js';
import { initialKeys, type InitialKeys } from './keys.js';
import { Cursor, varint } from './wire.js';

const FIXED_BIT = 0x40;
const RESERVED_BITS = 0x0c;
export const PROTECTED_BITS = 0x0f;
/** The sample for header protection starts where the longest packet number would end. */
export const MAX_NUMBER_LENGTH = 4;
export const SAMPLE_LENGTH = 16;

export interface InitialPacket {
  readonly version: QuicVersion;
  readonly dcid: Buffer;
  readonly scid: Buffer;
  readonly token: Buffer;
  /** As on the wire, which is all that a reader without the connection's history can know. */
  readonly packetNumber: number;
  /** 1 to 4 octets; 4 by default. */
  readonly packetNumberLength?: number;
  /** The fixed bit and the two reserved bits, in their places in the first octet. The fixed bit by default. */
  readonly flags?: number;
  /** The frames. */
  readonly payload: Buffer;
}

export interface OpenedInitial extends Required<InitialPacket> {
  /** The keys that opened it, with which it can be sealed again. */
  readonly keys: InitialKeys;
  /** Its length in the datagram. Coalesced packets follow from there. */
  readonly length: number;
}

/**
 * Decrypts the Initial that starts the datagram, which is left unchanged. Undefined if there is none, or if it
 * is not authentic. The default keys are the client's for the packet's own DCID: they open a client's Initials
 * until it has heard from the server.
 */
export function openInitial(datagram: Buffer, keys?: InitialKeys): OpenedInitial | undefined {
  const fields = new LongHeaderReader();
  if (!fields.read(datagram, 0, datagram.length) || fields.type !== 'initial') return undefined;
  const dcid = fields.dcid.toBuffer();
  keys ??= initialKeys(fields.version, dcid, 'client');
  const opened = unprotect(datagram, fields.token.start + fields.token.length, keys);
  if (!opened) return undefined;
  const [scid, token] = [fields.scid.toBuffer(), fields.token.toBuffer()];
  return { version: fields.version, dcid, scid, token, keys, ...opened };
}

/** Decrypts the long-header packet that starts the datagram, and whose Length field is at `lengthOffset`. */
export function unprotect(
  datagram: Buffer,
  lengthOffset: number,
  keys: InitialKeys,
): Pick<OpenedInitial, 'packetNumber' | 'packetNumberLength' | 'flags' | 'payload' | 'length'> | undefined {
  const cursor = new Cursor(datagram, lengthOffset);
  const statedLength = cursor.varint();
  const numberStart = cursor.offset;
  const end = numberStart + statedLength;
  if (end > datagram.length || statedLength < MAX_NUMBER_LENGTH + SAMPLE_LENGTH) return undefined;

  const mask = headerMask(keys, datagram, numberStart);
  const packetNumberLength = ((datagram[0] ^ mask[0]) & 3) + 1;
  const header = Buffer.from(datagram.subarray(0, numberStart + packetNumberLength));
  applyMask(header, mask, numberStart, packetNumberLength);
  const packetNumber = header.readUIntBE(numberStart, packetNumberLength);

  const decipher = createDecipheriv('aes-128-gcm', keys.key, nonceFor(keys, packetNumber));
  decipher.setAAD(header).setAuthTag(datagram.subarray(end - TAG_LENGTH, end));
  const payload = decipher.update(datagram.subarray(header.length, end - TAG_LENGTH));
  try {
    decipher.final();
  } catch {
    return undefined;
  }
  return {
    packetNumber,
    packetNumberLength,
    flags: header[0] & (FIXED_BIT | RESERVED_BITS),
    payload,
    length: end,
  };
}

/** The protected packet, with PADDING frames added if it would be shorter than `minLength`. */
export function sealInitial(packet: InitialPacket, keys: InitialKeys, minLength = 0): Buffer {
  const { version, dcid, scid, token, packetNumber, packetNumberLength = 4, flags = FIXED_BIT } = packet;
  const start = Buffer.alloc(5);
  start[0] = LONG_HEADER | flags | (version.packetTypes.indexOf('initial') << 4) | (packetNumberLength - 1);
  start.writeUInt32BE(version.number, 1);
  const fields = [
    start,
    Buffer.of(dcid.length),
    dcid,
    Buffer.of(scid.length),
    scid,
    varint(token.length),
    token,
  ];
  const lengthSize = Math.max(packet.payload.length, minLength) < 16_000 ? 2 : 4;
  const numberStart = fields.reduce((sum, field) => sum + field.length, lengthSize);

  const payloadLength = Math.max(
    packet.payload.length,
    MAX_NUMBER_LENGTH - packetNumberLength,
    minLength - numberStart - packetNumberLength - TAG_LENGTH,
  );
  const header = Buffer.concat(
    [...fields, varint(packetNumberLength + payloadLength + TAG_LENGTH, lengthSize)],
    numberStart + packetNumberLength,
  );
  header.writeUIntBE(packetNumber, numberStart, packetNumberLength);

  return protect(header, Buffer.concat([packet.payload], payloadLength), packetNumber, keys);
}

/**
 * Gives the client's Initial that starts the datagram another token of the same length, where it lies. All else
 * stays as it is, coalesced packets included. False if the Initial is not authentic.
 */
export function replaceToken(datagram: Buffer, token: Buffer): boolean {
  const opened = openInitial(datagram);
  if (opened?.token.length !== token.length) return false;
  const { payload, packetNumber, packetNumberLength, keys, length } = opened;
  const header = Buffer.from(datagram.subarray(0, length - TAG_LENGTH - payload.length));
  const numberStart = header.length - packetNumberLength;
  applyMask(header, headerMask(keys, datagram, numberStart), numberStart, packetNumberLength);
  token.copy(header, opened.token.byteOffset - datagram.byteOffset);
  protect(header, payload, packetNumber, keys).copy(datagram);
  return true;
}

/** `header` is in the clear, and ends with the packet number. */
function protect(header: Buffer, payload: Buffer, packetNumber: number, keys: InitialKeys): Buffer {
  const packetNumberLength = (header[0] & 3) + 1;
  const numberStart = header.length - packetNumberLength;
  const cipher = createCipheriv('aes-128-gcm', keys.key, nonceFor(keys, packetNumber)).setAAD(header);
  const body = cipher.update(payload);
  const sealed = Buffer.concat([header, body, cipher.final(), cipher.getAuthTag()]);
  applyMask(sealed, headerMask(keys, sealed, numberStart), numberStart, packetNumberLength);
  return sealed;
}

function headerMask({ headerKey }: InitialKeys, packet: Buffer, numberStart: number): Buffer {
  const sampleStart = numberStart + MAX_NUMBER_LENGTH;
  const sample = packet.subarray(sampleStart, sampleStart + SAMPLE_LENGTH);
  return createCipheriv('aes-128-ecb', headerKey, null).update(sample);
}

function applyMask(header: Buffer, mask: Buffer, numberStart: number, numberLength: number): void {
  header[0] ^= mask[0] & PROTECTED_BITS;
  for (let i = 0; i < numberLength; i++) header[numberStart + i] ^= mask[1 + i];
}

function nonceFor({ iv }: InitialKeys, packetNumber: number): Buffer {
  const nonce = Buffer.from(iv);
  nonce.writeInt32BE(iv.readInt32BE(8) ^ packetNumber, 8);
  return nonce;
}
