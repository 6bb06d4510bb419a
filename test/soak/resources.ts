// What one balancer holds. BPF objects are followed by id, since others may share the kernel.
import { readdirSync, readFileSync } from 'node:fs';
import type { Site } from './site.js';

export type Sample = Record<keyof typeof ALLOWED_GROWTH, number>;

// V8 goes on compiling and the allocator on settling, so memory gets some room.
const ALLOWED_GROWTH = {
  'heap KiB': 1536,
  // Views of mapped maps come and go with reloads, two of 1.2 MiB among them. A leak would add one with each reload.
  'views KiB': 3072,
  // V8 doubles and halves its young generation at will, by 16 MiB and more, so the heap's size is left out.
  'other resident KiB': 12_288,
  descriptors: 0,
  // Maps are mapped when first used after a reload, so from 16 to 22 are. A leak would add one with each reload.
  'shared mappings': 6,
  'BPF programs': 0,
  'BPF maps': 0,
  interfaces: 0,
};

export class Resources {
  private readonly programs = new Set<number>();
  private readonly maps = new Set<number>();

  constructor(private readonly site: Site) {}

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
    const [, used, size, views] = (await this.site.askAgent('SIGUSR2', 'heap ')).split(' ').map(Number);
    const resident = Number(/^RssAnon:\s+(\d+)/m.exec(this.read('status'))![1]);
    this.notice();
    return {
      'heap KiB': Math.round(used / 1024),
      'views KiB': Math.round(views / 1024),
      'other resident KiB': resident - Math.round(size / 1024),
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
    return JSON.parse(this.site.balancer.exec('bpftool', '-j', kind, 'show')).filter(({ id }) =>
      ours.has(id),
    );
  }

  private links(): { xdp?: { prog?: { id: number } } }[] {
    return JSON.parse(this.site.balancer.exec('ip', '-j', 'link', 'show'));
  }

  private descriptors(): string[] {
    return readdirSync(`/proc/${this.site.agent.pid}/fd`);
  }

  private read(file: string): string {
    return readFileSync(`/proc/${this.site.agent.pid}/${file}`, 'utf8');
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

/** Compares the low points of two periods: work in progress raises single samples, and a leak all of them. */
export function growth(early: Sample[], late: Sample[], names = Object.keys(ALLOWED_GROWTH)) {
  return names.map((name) => {
    const [before, after] = [early, late].map((samples) => Math.min(...samples.map((each) => each[name])));
    return { name, before, after, leaks: after - before > ALLOWED_GROWTH[name] };
  });
}
