// A struct in a mapped BPF array, which the kernel reads and writes while we do.

import { padded } from '../kernel/bpf/map.js';
import { layouts } from './layouts.js';

interface Field {
  readonly offset: number;
  readonly size: number;
  readonly bigEndian: boolean;
}

const fieldsByStruct = new Map<string, Map<string, Field>>();

function fieldOf(struct: string, path: string): Field {
  const fields = fieldsByStruct.get(struct) ?? new Map<string, Field>();
  fieldsByStruct.set(struct, fields);
  let field = fields.get(path);
  if (!field) {
    const offset = layouts().struct(struct).offsetOf(path);
    const name = path.replace(/\[\d+\]$/, '');
    const { type } = layouts()
      .describe(struct)
      .fields.find((each) => each.name === name) ?? { type: '' };
    field = { offset, size: Number(/\d+/.exec(type)?.[0]) / 8, bigEndian: type.startsWith('be') };
    fields.set(path, field);
  }
  return field;
}

/** Each integer is read or written in one access and no other field is touched. Paths are as in C: `taps[2]`. */
export class LiveStruct {
  private readonly view: DataView;

  constructor(
    private readonly struct: string,
    array: Buffer,
    index: number,
    /** Less than the struct's in an earlier state version. */
    size = layouts().struct(struct).size,
  ) {
    this.view = new DataView(array.buffer, array.byteOffset + index * padded(size), size);
  }

  get(path: string): number {
    const { offset, size, bigEndian } = fieldOf(this.struct, path);
    if (size === 8) return Number(this.getBig(path));
    if (size === 4) return this.view.getUint32(offset, !bigEndian);
    return size === 2 ? this.view.getUint16(offset, !bigEndian) : this.view.getUint8(offset);
  }

  getBig(path: string): bigint {
    return this.view.getBigUint64(fieldOf(this.struct, path).offset, true);
  }

  set(path: string, value: number | bigint | boolean): void {
    const { offset, size, bigEndian } = fieldOf(this.struct, path);
    if (size === 8) this.view.setBigUint64(offset, BigInt(value), true);
    else if (size === 4) this.view.setUint32(offset, Number(value), !bigEndian);
    else if (size === 2) this.view.setUint16(offset, Number(value), !bigEndian);
    else this.view.setUint8(offset, Number(value));
  }

  /** The live memory from a field to the end of the struct, or of the whole struct. */
  octets(path?: string): Buffer {
    const offset = path ? layouts().struct(this.struct).offsetOf(path) : 0;
    return Buffer.from(this.view.buffer, this.view.byteOffset + offset, this.view.byteLength - offset);
  }
}
