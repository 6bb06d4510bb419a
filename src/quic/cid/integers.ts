/** Reads one or more octets as a big-endian integer. */
export function toBigInt(octets: Buffer): bigint {
  return BigInt(`0x${octets.toString('hex')}`);
}

/** Writes an integer that fits in `length` octets, big-endian. */
export function toOctets(value: bigint, length: number): Buffer {
  return Buffer.from(value.toString(16).padStart(2 * length, '0'), 'hex').subarray(0, length);
}
