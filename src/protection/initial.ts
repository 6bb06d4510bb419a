// Removes and applies the protection of Initial packets (RFC 9001, sections 5.3 and 5.4).

import { AesGcm, encryptBlock, type GcmMessage } from '../kernel/openssl.js';
import { FIXED_BIT, LONG_HEADER, LongHeaderReader, TAG_LENGTH } from '../quic/header.js';
import { copyOctets } from '../quic/octets.js';
import type { QuicVersion } from '../quic/version.js';
import { initialKeys, PacketKeys } from './keys.js';
import { Cursor, varint } from '../quic/initial/wire.js';

const RESERVED_BITS = 0x0c;
const PROTECTED_BITS = 0x0f;
const SHORT_PROTECTED_BITS = 0x1f;
/** The sample for header protection starts where the longest packet number would end. */
const MAX_NUMBER_LENGTH = 4;
const SAMPLE_LENGTH = 16;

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
  readonly keys: PacketKeys;
  /** Its length in the datagram. Coalesced packets follow from there. */
  readonly length: number;
}

/** A packet without its protection, at the start of `octets`. */
interface ClearPacket {
  readonly octets: Buffer;
  readonly numberStart: number;
  readonly length: number;
  /** The part of `octets` that holds the frames. */
  readonly payload: Buffer;
}

const MAX_DATAGRAM = 65_535;

// The agent opens every connection's Initials, so what it needs for that is made once.
const gcm = new AesGcm();
const header = new LongHeaderReader();
const clientKeys = new PacketKeys();
const room = Buffer.alloc(MAX_DATAGRAM);
const nonce = Buffer.alloc(12);
const mask = Buffer.alloc(SAMPLE_LENGTH);

/**
 * Decrypts the Initial that starts the datagram, which is left unchanged. Undefined if there is none, or if it
 * is not authentic. The default keys are the client's for the packet's own DCID: they open a client's Initials
 * until it has heard from the server.
 */
export function openInitial(datagram: Buffer, keys?: PacketKeys): OpenedInitial | undefined {
  if (!readInitial(datagram)) return undefined;
  const { version } = header;
  const dcid = header.dcid.toBuffer();
  keys ??= initialKeys(version, dcid, 'client');
  const clear = unprotect(datagram, header.token.start + header.token.length, keys);
  if (!clear) return undefined;
  const { octets, numberStart, payload, length } = clear;
  const packetNumberLength = numberLengthOf(octets);
  return {
    version,
    dcid,
    scid: header.scid.toBuffer(),
    token: header.token.toBuffer(),
    packetNumber: octets.readUIntBE(numberStart, packetNumberLength),
    packetNumberLength,
    flags: octets[0] & (FIXED_BIT | RESERVED_BITS),
    payload,
    keys,
    length,
  };
}

/** The same for a client's first Initial, at less cost. The result lasts only until the next call. */
export function peekInitial(datagram: Buffer): ClearPacket | undefined {
  if (!readInitial(datagram)) return undefined;
  initialKeys(header.version, header.dcid.toBuffer(), 'client', clientKeys);
  return unprotect(datagram, header.token.start + header.token.length, clientKeys, room);
}

/** Decrypts the long-header packet that starts the datagram into `octets`. Its Length field is at `lengthOffset`. */
export function unprotect(
  datagram: Buffer,
  lengthOffset: number,
  keys: PacketKeys,
  octets: Buffer = Buffer.alloc(datagram.length),
): ClearPacket | undefined {
  const cursor = new Cursor(datagram, lengthOffset);
  const statedLength = cursor.varint();
  const numberStart = cursor.offset;
  const length = numberStart + statedLength;
  if (length > datagram.length || statedLength < MAX_NUMBER_LENGTH + SAMPLE_LENGTH) return undefined;

  octets.set(datagram);
  makeMask(octets, numberStart, keys);
  octets[0] ^= mask[0] & PROTECTED_BITS;
  maskNumber(octets, numberStart);
  const message = asMessage(octets, numberStart, length, keys);
  if (!gcm.open(message)) return undefined;
  return { octets, numberStart, length, payload: octets.subarray(message.bodyStart, message.bodyEnd) };
}

/** The protected packet, with PADDING frames added if it would be shorter than `minLength`. */
export function sealInitial(packet: InitialPacket, keys: PacketKeys, minLength = 0): Buffer {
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
  const statedLength = packetNumberLength + payloadLength + TAG_LENGTH;
  // Buffer.concat fills the rest with zeros, and a zero is a PADDING frame.
  const octets = Buffer.concat([...fields, varint(statedLength, lengthSize)], numberStart + statedLength);
  octets.set(packet.payload, octets.writeUIntBE(packetNumber, numberStart, packetNumberLength));
  protect(octets, numberStart, octets.length, keys);
  return octets;
}

/**
 * Gives the client's Initial that starts the datagram another token of the same length, in place. All else
 * stays as it is, coalesced packets included. False if the Initial is not authentic.
 */
export function replaceToken(datagram: Buffer, token: Buffer): boolean {
  const clear = peekInitial(datagram);
  if (!clear || header.token.length !== token.length) return false;
  room.set(token, header.token.start);
  protect(room, clear.numberStart, clear.length, clientKeys);
  room.copy(datagram, 0, 0, clear.length);
  return true;
}

function readInitial(datagram: Buffer): boolean {
  return header.read(datagram, 0, datagram.length) && header.type === 'initial';
}

/** Encrypts a packet in place. Its `length` includes room for the tag. */
export function protect(octets: Buffer, numberStart: number, length: number, keys: PacketKeys): void {
  gcm.seal(asMessage(octets, numberStart, length, keys));
  makeMask(octets, numberStart, keys);
  maskNumber(octets, numberStart);
  octets[0] ^= mask[0] & (octets[0] & LONG_HEADER ? PROTECTED_BITS : SHORT_PROTECTED_BITS);
}

/** The header must be in the clear. */
function asMessage(octets: Buffer, numberStart: number, length: number, { key, iv }: PacketKeys): GcmMessage {
  const bodyStart = numberStart + numberLengthOf(octets);
  nonce.set(iv);
  for (let i = numberStart; i < bodyStart; i++) nonce[nonce.length - bodyStart + i] ^= octets[i];
  return { key, nonce, aad: octets, aadLength: bodyStart, octets, bodyStart, bodyEnd: length - TAG_LENGTH };
}

function makeMask(octets: Buffer, numberStart: number, { headerKey }: PacketKeys): void {
  copyOctets(octets, numberStart + MAX_NUMBER_LENGTH, SAMPLE_LENGTH, mask, 0);
  encryptBlock(headerKey, mask);
}

/** The first octet must be in the clear, as it gives the length of the packet number. */
function maskNumber(octets: Buffer, numberStart: number): void {
  for (let i = 0; i < numberLengthOf(octets); i++) octets[numberStart + i] ^= mask[1 + i];
}

function numberLengthOf(octets: Buffer): number {
  return (octets[0] & 3) + 1;
}
