// One generation of a balancer in the kernel: its programs, its maps and what they mean.

import { withSlots, type SlottedService } from '../compile/slots.js';
import type { Config } from '../config/index.js';
import { shellWord } from '../config/values/text.js';
import { OperatorError } from '../errors.js';
import { BpfMap } from '../kernel/bpf/map.js';
import { BpfProgram } from '../kernel/bpf/program.js';
import { attachedProgramId } from '../loader/interfaces.js';
import { openMaps } from '../loader/objects.js';
import { Bank } from './bank.js';
import { LiveStruct } from './live-struct.js';
import { STATE_VERSION, type AttachMode, type Manifest } from './manifest.js';
import { restoreConfig } from './stored-config.js';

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

/** Holds descriptors, which keep the programs and maps alive, until `close`. */
export class Balancer {
  private parsedConfig?: Config;
  private slottedServices?: SlottedService[];
  /** Where this generation's configuration lies in the maps. */
  readonly bank: Bank;

  constructor(
    readonly manifest: Manifest,
    readonly links: readonly BalancerLink[],
    private readonly maps: ReadonlyMap<string, BpfMap>,
    config?: Config,
  ) {
    this.parsedConfig = config;
    this.bank = new Bank(maps, manifest.generation);
  }

  /** A generation in the same programs and maps, with descriptors of its own. */
  withManifest(manifest: Manifest, config: Config): Balancer {
    const reopened = this.links.map((link) => ({ ...link, program: BpfProgram.open(link.program.id) }));
    return new Balancer(manifest, reopened, openMaps(reopened[0].program), config);
  }

  get config(): Config {
    return (this.parsedConfig ??= restoreConfig(this.manifest));
  }

  get services(): readonly SlottedService[] {
    return (this.slottedServices ??= withSlots(this.config, this.manifest.slots));
  }

  /** The interfaces that the operator named, for messages. */
  get name(): string {
    const named = this.links.filter(({ implicit }) => !implicit);
    return (named.length > 0 ? named : this.links).map(({ name }) => name).join(' ');
  }

  /** The command that takes it over as it is. Without `-c` that could read another file. */
  get attachCommand(): string {
    const { path, isCluster } = this.manifest.source;
    return isCluster
      ? `quiclb-xdp controller ${this.name} --pool PREFIX`
      : `quiclb-xdp attach ${this.name} -c ${shellWord(path)}`;
  }

  /** By its name in bpf/. It stays this balancer's to close. */
  map(name: string): BpfMap {
    const map = this.maps.get(name.slice(0, NAME_LENGTH));
    if (!map) throw new Error(`The balancer has no map ${name}.`);
    return map;
  }

  /** False for the state of an earlier version, which is only good for taking over and for detaching. */
  get isUpgraded(): boolean {
    return this.manifest.stateVersion === STATE_VERSION;
  }

  requireUpgraded(): void {
    if (this.isUpgraded) return;
    throw new OperatorError(
      `the balancer on ${this.name} was attached by an earlier release`,
      `Upgrade it, which keeps its flows: restart its unit, or run ${this.attachCommand}`,
    );
  }

  get runtime(): LiveStruct {
    return new LiveStruct('runtime', this.map('runtime').mmap(), 0);
  }

  serviceState(slot: number): LiveStruct {
    return new LiveStruct('service_state', this.map('service_states').mmap(), slot);
  }

  serverState(slot: number): LiveStruct {
    const map = this.map('server_states');
    return new LiveStruct('server_state', map.mmap(), slot, map.valueSize);
  }

  serverRecord(slot: number): LiveStruct {
    return new LiveStruct('server', this.map('servers').mmap(), this.bank.indexOf(slot));
  }

  get agentRuns(): boolean {
    return process.hrtime.bigint() < this.runtime.getBig('agent_deadline');
  }

  /** A command was killed between two links, and some still run an earlier generation. */
  get hasMixedGenerations(): boolean {
    return this.links.some(({ program }) => !program.mapIds.includes(this.map('manifest').id));
  }

  /** False once another generation is in force, or it is detached, or an interface has gone. */
  isCurrent(): boolean {
    return (
      this.bank.isLive &&
      this.links.every(({ ifindex, program }) => attachedProgramId(ifindex) === program.id)
    );
  }

  close(): void {
    for (const { program } of this.links) program.close();
    for (const map of this.maps.values()) map.close();
  }
}
