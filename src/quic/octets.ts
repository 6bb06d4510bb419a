/** A window on a buffer. The Retry service moves these about instead of making a Buffer per field. */
export class Span {
  constructor(
    public buffer: Buffer = Buffer.alloc(0),
    public start = 0,
    public length = buffer.length - start,
  ) {}

  moveTo(buffer: Buffer, start: number, length: number): void {
    this.buffer = buffer;
    this.start = start;
    this.length = length;
  }

  /** Returns the offset after the last octet written. */
  copyTo(target: Buffer, offset: number): number {
    return copyOctets(this.buffer, this.start, this.length, target, offset);
  }

  /** Writes a length octet first, as QUIC does for connection IDs. */
  copyWithLengthTo(target: Buffer, offset: number): number {
    target[offset] = this.length;
    return this.copyTo(target, offset + 1);
  }

  /** Whether `other` holds these octets at `offset`. The time taken does not reveal where they differ. */
  isAt(other: Buffer, offset: number): boolean {
    let difference = 0;
    for (let i = 0; i < this.length; i++) difference |= this.buffer[this.start + i] ^ other[offset + i];
    return difference === 0;
  }

  /** Shares memory with the buffer. */
  toBuffer(): Buffer {
    return this.buffer.subarray(this.start, this.start + this.length);
  }
}

/** For a few dozen octets a loop beats Buffer.copy, which allocates a view. Returns the end offset. */
export function copyOctets(
  source: Buffer,
  start: number,
  length: number,
  target: Buffer,
  offset: number,
): number {
  for (let i = 0; i < length; i++) target[offset + i] = source[start + i];
  return offset + length;
}
