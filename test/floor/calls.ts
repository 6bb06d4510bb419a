// Who calls whom in a BPF object, and how much stack that takes.
import type { ElfFunction } from './elf.js';
import { CALL } from './linux-5.7.js';

const MAX_STACK = 512;
const MAX_FRAMES = 8;
/** Old kernels round each frame up to this, so they refuse chains of calls that newer ones take. */
const FRAME_STEP = 32;
const FRAME_POINTER = 10;
const [LOAD, STORE_IMMEDIATE, STORE] = [1, 2, 3];
const [MOVE_REGISTER, ADD_IMMEDIATE] = [0xbf, 0x07];

export function calleesOf(caller: ElfFunction, functions: ElfFunction[]): Set<ElfFunction> {
  const callees = new Set<ElfFunction>();
  for (const { opcode, source, immediate, address, relocation } of caller.instructions) {
    if (opcode !== CALL || source !== 1 || relocation?.sectionIndex === 0) continue;
    const target = (relocation?.address ?? address) + 8 * (immediate + 1);
    const { sectionIndex } = relocation ?? caller;
    const callee = functions.find((other) => other.sectionIndex === sectionIndex && other.address === target);
    if (!callee) throw new Error(`${caller.name} calls something that is not a function.`);
    callees.add(callee);
  }
  return callees;
}

function frameSize({ instructions }: ElfFunction): number {
  const depths = instructions.map(({ opcode, destination, source, offset }, index) => {
    const kind = opcode & 7;
    if (kind === LOAD) return source === FRAME_POINTER ? -offset : 0;
    if (kind === STORE || kind === STORE_IMMEDIATE) return destination === FRAME_POINTER ? -offset : 0;
    const next = instructions[index + 1];
    const takesAddress =
      opcode === MOVE_REGISTER && source === FRAME_POINTER && next.opcode === ADD_IMMEDIATE;
    return takesAddress && next.destination === destination ? -next.immediate : 0;
  });
  return FRAME_STEP * Math.ceil(Math.max(1, ...depths) / FRAME_STEP);
}

function deepestChain(caller: ElfFunction, functions: ElfFunction[]): { octets: number; names: string[] } {
  const [deepest = { octets: 0, names: [] }] = [...calleesOf(caller, functions)]
    .map((callee) => deepestChain(callee, functions))
    .sort((a, b) => b.octets - a.octets);
  return { octets: frameSize(caller) + deepest.octets, names: [caller.name, ...deepest.names] };
}

function longestChain(caller: ElfFunction, functions: ElfFunction[]): string[] {
  const chains = [...calleesOf(caller, functions)].map((callee) => longestChain(callee, functions));
  return [caller.name, ...(chains.sort((a, b) => b.length - a.length)[0] ?? [])];
}

/** It counts dead code too, so its answer holds for every configuration. */
export function* checkStack(program: ElfFunction, functions: ElfFunction[]): Generator<string> {
  const { octets, names } = deepestChain(program, functions);
  if (octets > MAX_STACK) yield `${names.join(' > ')} takes ${octets} octets of stack`;
  const chain = longestChain(program, functions);
  if (chain.length > MAX_FRAMES) yield `${chain.join(' > ')} takes ${chain.length} frames`;
}
