// Reads the functions and the BTF out of a little-endian BPF object file.
import { cString } from '../../src/kernel/ffi.js';
import { LOAD_WIDE, type Instruction } from './linux-5.7.js';

const SHT_SYMTAB = 2;
const SHT_REL = 9;
const STB_LOCAL = 0;
const STT_FUNC = 2;
const SHF_EXECINSTR = 4;

export interface ElfSymbol {
  name: string;
  /** 0 for a symbol that the object leaves undefined. */
  sectionIndex: number;
  address: number;
  inCode: boolean;
}

export interface ElfFunction extends ElfSymbol {
  section: string;
  isGlobal: boolean;
  instructions: (Instruction & { address: number; relocation?: ElfSymbol })[];
}

function records(table: Buffer, size: number): Buffer[] {
  return Array.from({ length: table.length / size }, (_, index) =>
    table.subarray(index * size, (index + 1) * size),
  );
}

const u64 = (record: Buffer, at: number): number => Number(record.readBigUInt64LE(at));

export function readElf(file: Buffer): { functions: ElfFunction[]; btf?: Buffer } {
  const headers = file.subarray(u64(file, 40), u64(file, 40) + 64 * file.readUInt16LE(60));
  const sections = records(headers, 64).map((header) => ({
    nameOffset: header.readUInt32LE(0),
    type: header.readUInt32LE(4),
    isCode: (u64(header, 8) & SHF_EXECINSTR) !== 0,
    data: file.subarray(u64(header, 24), u64(header, 24) + u64(header, 32)),
    link: header.readUInt32LE(40),
    appliesTo: header.readUInt32LE(44),
  }));
  const text = (table: number, offset: number): string => cString(sections[table].data.subarray(offset));
  const sectionNames = sections.map(({ nameOffset }) => text(file.readUInt16LE(62), nameOffset));

  const symbolTable = sections.find(({ type }) => type === SHT_SYMTAB);
  if (!symbolTable) throw new Error('The object has no symbol table.');
  const symbols = records(symbolTable.data, 24).map((record) => ({
    name: text(symbolTable.link, record.readUInt32LE(0)),
    isFunction: (record[4] & 0xf) === STT_FUNC,
    isGlobal: record[4] >> 4 !== STB_LOCAL,
    sectionIndex: record.readUInt16LE(6),
    inCode: sections[record.readUInt16LE(6)]?.isCode ?? false,
    address: u64(record, 8),
    size: u64(record, 16),
  }));

  function disassemble({
    sectionIndex,
    address: start,
    size,
  }: (typeof symbols)[0]): ElfFunction['instructions'] {
    const table = sections.find(({ type, appliesTo }) => type === SHT_REL && appliesTo === sectionIndex);
    const entries = table ? records(table.data, 16) : [];
    const relocations = new Map(entries.map((entry) => [u64(entry, 0), symbols[entry.readUInt32LE(12)]]));
    const code = sections[sectionIndex].data;
    const instructions = [];
    for (let address = start; address < start + size; address += code[address] === LOAD_WIDE ? 16 : 8) {
      instructions.push({
        address,
        opcode: code[address],
        destination: code[address + 1] & 0xf,
        source: code[address + 1] >> 4,
        offset: code.readInt16LE(address + 2),
        immediate: code.readInt32LE(address + 4),
        relocation: relocations.get(address),
      });
    }
    return instructions;
  }

  const functions = symbols
    .filter(({ isFunction, inCode }) => isFunction && inCode)
    .map((symbol) => ({
      ...symbol,
      section: sectionNames[symbol.sectionIndex],
      instructions: disassemble(symbol),
    }));
  return { functions, btf: sections[sectionNames.indexOf('.BTF')]?.data };
}
