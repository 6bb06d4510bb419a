// Opens a client's first Initials, and gives them other tokens. It does what src/quic/initial/packet.ts does,
// several times as fast: node:crypto would make seven native objects to open each packet.

import { lazy } from '../../kernel/ffi.js';
import { OpensslCiphers } from '../../kernel/openssl-ciphers.js';
import { TAG_LENGTH } from '../../quic/gcm.js';
import { LongHeaderReader } from '../../quic/header.js';
import {
  MAX_NUMBER_LENGTH,
  openInitial,
  PROTECTED_BITS,
  replaceToken,
  SAMPLE_LENGTH,
  type OpenedInitial,
} from '../../quic/initial/packet.js';
import { Cursor } from '../../quic/initial/wire.js';
import { HEADER_KEY, KEY, KeySchedule, NONCE, SCHEDULE_END } from './key-schedule.js';

/** Opens the Initial that starts the datagram, with the keys of its own DCID. The payload lasts until the next call. */
export type Opener = (datagram: Buffer) => Pick<OpenedInitial, 'payload' | 'length'> | undefined;

export const fastestOpener = lazy((): Opener =>
  OpensslCiphers.available ? new Protection().open : openInitial,
);

export const fastestTokenReplacer = lazy((): typeof replaceToken =>
  OpensslCiphers.available ? new Protection().replaceToken : replaceToken,
);

/** No frame that reaches the agent is longer. */
const MAX_PACKET = 4096;

// Offsets in the ciphers' memory.
const MASK = SCHEDULE_END;
const PACKET = MASK + SAMPLE_LENGTH;

class Protection {
  private readonly ciphers = new OpensslCiphers(PACKET + MAX_PACKET);
  private readonly memory = this.ciphers.memory;
  private readonly keys = new KeySchedule(this.ciphers);
  private readonly header = new LongHeaderReader();
  // Where the packet's number, its payload and its end lie in that memory.
  private number = 0;
  private body = 0;
  private end = 0;

  readonly open: Opener = (datagram) => {
    if (!this.locate(datagram)) return undefined;
    if (this.end > PACKET + MAX_PACKET) return openInitial(datagram);
    if (!this.unprotect(datagram)) return undefined;
    return { payload: this.memory.subarray(this.body, this.end - TAG_LENGTH), length: this.end - PACKET };
  };

  readonly replaceToken = (datagram: Buffer, token: Buffer): boolean => {
    if (!this.locate(datagram) || this.header.token.length !== token.length) return false;
    if (this.end > PACKET + MAX_PACKET) return replaceToken(datagram, token);
    if (!this.unprotect(datagram)) return false;
    this.memory.set(token, PACKET + this.header.token.start);
    if (!this.protect()) return false;
    this.memory.copy(datagram, 0, PACKET, this.end);
    return true;
  };

  private locate(datagram: Buffer): boolean {
    const { header } = this;
    if (!header.read(datagram, 0, datagram.length) || header.type !== 'initial') return false;
    const cursor = new Cursor(datagram, header.token.start + header.token.length);
    const statedLength = cursor.varint();
    this.number = PACKET + cursor.offset;
    this.end = this.number + statedLength;
    return this.end <= PACKET + datagram.length && statedLength >= MAX_NUMBER_LENGTH + SAMPLE_LENGTH;
  }

  private unprotect(datagram: Buffer): boolean {
    const { memory, ciphers, number, end } = this;
    const length = end - PACKET;
    this.keys.derive(this.header);
    memory.set(length === datagram.length ? datagram : datagram.subarray(0, length), PACKET);
    ciphers.encryptBlock(HEADER_KEY, number + MAX_NUMBER_LENGTH, MASK);
    const numberLength = ((memory[PACKET] ^= memory[MASK] & PROTECTED_BITS) & 3) + 1;
    for (let i = 0; i < numberLength; i++)
      memory[NONCE + 12 - numberLength + i] ^= memory[number + i] ^= memory[MASK + 1 + i];
    this.body = number + numberLength;
    return ciphers.openGcm(KEY, NONCE, PACKET, this.body, end);
  }

  private protect(): boolean {
    const { memory, ciphers, number, body } = this;
    if (!ciphers.sealGcm(KEY, NONCE, PACKET, body, this.end)) return false;
    // The sample of a very short packet reaches into its tag, which has changed.
    ciphers.encryptBlock(HEADER_KEY, number + MAX_NUMBER_LENGTH, MASK);
    memory[PACKET] ^= memory[MASK] & PROTECTED_BITS;
    for (let i = 0; i < body - number; i++) memory[number + i] ^= memory[MASK + 1 + i];
    return true;
  }
}
