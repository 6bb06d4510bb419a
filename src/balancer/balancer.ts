// One generation of a balancer in the kernel: its programs, its maps and what they mean.

import { place, type PlacedService } from '../compile/slots.js';
import { parseConfig, type Config } from '../config/index.js';
import { queryXdp } from '../kernel/attach.js';
import { BpfMap } from '../kernel/bpf-map.js';
import type { BpfProgram } from '../kernel/bpf-program.js';
import { hasCode } from '../kernel/libc.js';
import { LiveStruct } from './live-struct.js';
import type { AttachMode, Manifest } from './manifest.js';

export interface BalancerLink {
  readonly slot: number;
  readonly ifindex: number;
  readonly name: string;
  readonly mode: AttachMode;
  readonly implicit: boolean;
  readonly program: BpfProgram;
}

// The kernel keeps this much of a map's name.
const NAME_LENGTH = 15;

/** The caller closes them. */
export function openMaps(program: BpfProgram): Map<string, BpfMap> {
  return new Map(program.mapIds.map((id) => BpfMap.open(id)).map((map) => [map.name, map]));
}

/** Holds descriptors, which keep the programs and maps alive, until `close`. */
export class Balancer {
  private parsedConfig?: Config;
  private placedServices?: PlacedService[];

  constructor(
    readonly manifest: Manifest,
    readonly links: readonly BalancerLink[],
    private readonly maps: ReadonlyMap<string, BpfMap>,
    config?: Config,
  ) {
    this.parsedConfig = config;
  }

  get config(): Config {
    return (this.parsedConfig ??= parseConfig(
      JSON.stringify(this.manifest.config),
      'the attached configuration',
    ).config);
  }

  get services(): readonly PlacedService[] {
    return (this.placedServices ??= place(this.config, this.manifest.slots));
  }

  /** The interfaces that the operator named, for messages. */
  get name(): string {
    const named = this.links.filter(({ implicit }) => !implicit);
    return (named.length > 0 ? named : this.links).map(({ name }) => name).join(' ');
  }

  /** By its name in bpf/. It stays this balancer's to close. */
  map(name: string): BpfMap {
    const map = this.maps.get(name.slice(0, NAME_LENGTH));
    if (!map) throw new Error(`The balancer has no map ${name}.`);
    return map;
  }

  get runtime(): LiveStruct {
    return new LiveStruct('runtime', this.map('runtime').mmap(), 0);
  }

  serviceState(slot: number): LiveStruct {
    return new LiveStruct('service_state', this.map('service_states').mmap(), slot);
  }

  serverState(slot: number): LiveStruct {
    return new LiveStruct('server_state', this.map('server_states').mmap(), slot);
  }

  serverRecord(slot: number): LiveStruct {
    return new LiveStruct('server', this.map('servers').mmap(), slot);
  }

  get agentRuns(): boolean {
    return process.hrtime.bigint() < this.runtime.getBig('agent_deadline');
  }

  /** A command was killed between two links, and some still run an earlier generation. */
  get isTorn(): boolean {
    return this.links.some(({ program }) => !program.mapIds.includes(this.map('manifest').id));
  }

  /** False once a reload or `detach` has replaced any of its programs, or an interface has gone. */
  isCurrent(): boolean {
    return this.links.every(({ ifindex, program }) => attachedProgramId(ifindex) === program.id);
  }

  close(): void {
    for (const { program } of this.links) program.close();
    for (const map of this.maps.values()) map.close();
  }
}

/** Undefined, too, for an interface that no longer exists. */
export function attachedProgramId(ifindex: number): number | undefined {
  try {
    return queryXdp(ifindex)?.programId;
  } catch (error) {
    if (hasCode(error, 'ENODEV')) return undefined;
    throw error;
  }
}
