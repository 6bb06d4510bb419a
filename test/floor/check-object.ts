// Finds what Linux 5.7 would refuse in a compiled BPF object.
import { readFileSync } from 'node:fs';
import { Kind, parseBtf, type BtfTable, type BtfType } from '../../src/kernel/bpf/btf-types.js';
import { calleesOf, checkStack } from './calls.js';
import { readElf, type ElfFunction } from './elf.js';
import { CALL, hasInstruction, LAST_MAP_TYPE, LOAD_WIDE, MAP_FLAGS, PROGRAM_TYPES } from './linux-5.7.js';

export const HELPER_HEADER = '/usr/include/bpf/bpf_helper_defs.h';

const KIND_FUNCTION = 12;
const ALIASES: number[] = [Kind.typedef, Kind.volatile, Kind.const, Kind.restrict, Kind.typeTag];
const SCALARS: number[] = [Kind.int, Kind.enum];

function readHelperNames(): Map<number, string> {
  const declarations = readFileSync(HELPER_HEADER, 'utf8').matchAll(
    /\(\*\s*(?:const )?bpf_(\w+)\).*\) (\d+);/g,
  );
  return new Map([...declarations].map(([, name, id]) => [Number(id), name]));
}

function resolve({ types }: BtfTable, id: number): BtfType {
  while (ALIASES.includes(types[id].kind)) id = types[id].sizeOrType;
  return types[id];
}

/** The program, and every subprogram that it can reach. */
function reachable(program: ElfFunction, functions: ElfFunction[]): Set<ElfFunction> {
  const found = new Set([program]);
  for (const caller of found) for (const callee of calleesOf(caller, functions)) found.add(callee);
  return found;
}

function* checkInstructions({ name, instructions }: ElfFunction): Generator<string> {
  for (const instruction of instructions) {
    const { opcode, relocation } = instruction;
    if (relocation?.sectionIndex === 0) yield `${name} uses the kernel symbol ${relocation.name}`;
    else if (opcode === LOAD_WIDE && relocation?.inCode) yield `${name} takes the address of a function`;
    else if (!hasInstruction(instruction))
      yield `${name} has a newer instruction, opcode 0x${opcode.toString(16)}`;
  }
}

/** A global function is verified alone, and 5.7 can describe only scalars and the context to it. */
function* checkSignature(btf: BtfTable, name: string, context: string): Generator<string> {
  const declaration = btf.types.find((type) => type.kind === KIND_FUNCTION && type.name === name);
  if (!declaration) throw new Error(`The BTF does not describe ${name}.`);
  const prototype = btf.types[declaration.sizeOrType];
  if (!SCALARS.includes(resolve(btf, prototype.sizeOrType).kind)) {
    yield `the global function ${name} does not return a scalar`;
  }
  for (const [nameOffset, typeId] of prototype.rows) {
    const { kind, sizeOrType } = resolve(btf, typeId);
    if (SCALARS.includes(kind) || (kind === Kind.pointer && resolve(btf, sizeOrType).name === context))
      continue;
    yield `the global function ${name} takes ${btf.text(nameOffset)}, which is no scalar and not the context`;
  }
}

function* checkProgram(program: ElfFunction, functions: ElfFunction[], btf: BtfTable): Generator<string> {
  const type = PROGRAM_TYPES[program.section];
  if (!type) return yield `${program.name} is in section ${program.section}, a program type not known of 5.7`;

  const helperNames = readHelperNames();
  const parts = reachable(program, functions);
  for (const part of parts) {
    if (part !== program && part.isGlobal) yield* checkSignature(btf, part.name, type.context);
    for (const { opcode, source, immediate } of part.instructions) {
      if (opcode !== CALL || source !== 0) continue;
      const helper = helperNames.get(immediate) ?? `helper_${immediate}`;
      if (!type.helpers.includes(helper))
        yield `${part.name} calls bpf_${helper} in a ${program.section} program`;
      if (helper === 'tail_call' && parts.size > 1) yield `${program.name} mixes tail calls with subprograms`;
    }
  }
}

function* checkMap(btf: BtfTable, name: string, definition: BtfType): Generator<string> {
  for (const [nameOffset, typeId] of definition.rows) {
    const field = btf.text(nameOffset);
    const member = resolve(btf, typeId);
    if (field === 'values') {
      yield* checkMap(btf, `${name}'s inner map`, resolve(btf, resolve(btf, member.rows[0][0]).sizeOrType));
      continue;
    }
    // __uint(field, n) declares a pointer to an array of n elements.
    const number = (): number => resolve(btf, member.sizeOrType).rows[0][2];
    if (field === 'type' && number() > LAST_MAP_TYPE) yield `map ${name} has the newer type ${number()}`;
    if (field === 'map_flags' && number() & ~MAP_FLAGS) yield `map ${name} has a newer flag`;
    if (field === 'map_extra') yield `map ${name} sets map_extra`;
  }
}

function* checkMaps(btf: BtfTable): Generator<string> {
  const section = btf.types.find(({ kind, name }) => kind === Kind.section && name === '.maps');
  for (const [id] of section?.rows ?? []) {
    const { name, sizeOrType } = btf.types[id];
    yield* checkMap(btf, name, resolve(btf, sizeOrType));
  }
}

/** Describes each use of something newer than Linux 5.7. */
export function checkObject(path: string): string[] {
  const { functions, btf: rawBtf } = readElf(readFileSync(path));
  const programs = functions.filter(({ section }) => section !== '.text');
  if (!rawBtf || programs.length === 0) throw new Error(`${path} has no BTF or no program.`);
  // This throws on any kind after ENUM64. For the four kinds between 5.7's last and that, libbpf 1.1 probes the
  // kernel and substitutes older ones.
  const btf = parseBtf(rawBtf);
  const findings = [
    ...functions.flatMap((part) => [...checkInstructions(part)]),
    ...programs.flatMap((program) => [...checkProgram(program, functions, btf)]),
    ...programs.flatMap((program) => [...checkStack(program, functions)]),
    ...checkMaps(btf),
  ];
  return [...new Set(findings)];
}
