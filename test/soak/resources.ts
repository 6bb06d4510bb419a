// What one balancer holds. BPF objects are followed by id, since others may share the kernel.
import { readdirSync, readFileSync } from 'node:fs';
import type { Lab } from '../../testbed/lab.js';
import type { Sample } from './growth.js';
import { askAgent } from './site.js';

export class Resources {
  private readonly programs = new Set<number>();
  private readonly maps = new Set<number>();

  constructor(private readonly lab: Lab) {}

  /** Notes the objects that are attached or that the agent holds. Call it after every change. */
  notice(): void {
    for (const link of this.links()) if (link.xdp?.prog) this.programs.add(link.xdp.prog.id);
    for (const fd of this.descriptors()) {
      const [, kind, id] = /^(prog|map)_id:\s+(\d+)/m.exec(this.readIfOpen(fd)) ?? [];
      if (kind) (kind === 'prog' ? this.programs : this.maps).add(Number(id));
    }
    for (const program of this.surviving('prog')) program.map_ids?.forEach((id) => this.maps.add(id));
  }

  async sample(): Promise<Sample> {
    const answer = await askAgent(this.lab, 'SIGUSR2', 'memory ');
    const [, heap, malloc, views, heapPages] = answer.split(' ').map((octets) => Math.round(+octets / 1024));
    const resident = Number(/^RssAnon:\s+(\d+)/m.exec(this.read('status'))![1]);
    this.notice();
    return {
      'heap KiB': heap,
      'malloc KiB': malloc,
      'views KiB': views,
      'other resident KiB': resident - heapPages,
      descriptors: this.descriptors().length,
      'shared mappings': this.read('maps').match(/^\S+ ...s /gm)?.length ?? 0,
      'BPF programs': this.surviving('prog').length,
      'BPF maps': this.surviving('map').length,
      interfaces: this.links().length,
    };
  }

  get everSeen(): string {
    return `${this.programs.size} programs and ${this.maps.size} maps`;
  }

  surviving(kind: 'prog' | 'map'): { id: number; map_ids?: number[] }[] {
    const ours = kind === 'prog' ? this.programs : this.maps;
    return JSON.parse(this.lab.balancer.exec('bpftool', '-j', kind, 'show')).filter(({ id }) => ours.has(id));
  }

  private links(): { xdp?: { prog?: { id: number } } }[] {
    return JSON.parse(this.lab.balancer.exec('ip', '-j', 'link', 'show'));
  }

  private descriptors(): string[] {
    return readdirSync(`/proc/${this.lab.agent.pid}/fd`);
  }

  private read(file: string): string {
    return readFileSync(`/proc/${this.lab.agent.pid}/${file}`, 'utf8');
  }

  private readIfOpen(fd: string): string {
    try {
      return this.read(`fdinfo/${fd}`);
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code === 'ENOENT') return '';
      throw error;
    }
  }
}
