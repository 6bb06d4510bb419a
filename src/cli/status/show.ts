// Prints the status once, or again and again.

import { setTimeout as sleep } from 'node:timers/promises';
import type { Balancer } from '../../balancer/balancer.js';
import { fileStamp, fileStateOf, type FileState } from '../../balancer/commands/pending.js';
import { balancerOn, findBalancers } from '../../balancer/find.js';
import { snapshot, type BalancerStatus } from '../../balancer/observe/status.js';
import { counted } from '../../config/values/text.js';
import { selectServices } from '../../library/select.js';
import { requirePrivilege } from '../../loader/requirements.js';
import { interruption } from '../terminal/interruption.js';
import { statusText, type Remarks } from './text.js';
import { widthOf } from '../terminal/wrap.js';

export interface StatusArguments {
  iface?: string;
  service?: string;
  json: boolean;
  watch: boolean;
}

const WATCH_MS = 1000;
const NOTHING_ATTACHED = 'No balancer is attached. Attach one with: quiclb-xdp attach <iface>';
const CLEAR_SCREEN = '\x1b[H\x1b[J';

export async function showStatus(args: StatusArguments): Promise<void> {
  requirePrivilege();
  const reader = new Reader(args);
  try {
    if (args.watch) return await watch(reader, args.json);
    const balancers = await reader.read();
    console.log(
      args.json
        ? JSON.stringify({ balancers }, null, 2)
        : page(balancers.map((each) => statusText(each, undefined, widthOf()))),
    );
  } finally {
    reader.close();
  }
}

function page(texts: readonly string[]): string {
  return texts.join('\n\n') || NOTHING_ATTACHED;
}

async function watch(reader: Reader, json: boolean): Promise<void> {
  const stop = interruption({ byKey: !json });
  let before: BalancerStatus[] = [];
  for (let then = 0; !stop.aborted; await sleep(WATCH_MS, null, { signal: stop }).catch(() => {})) {
    const balancers = await reader.read();
    const now = performance.now();
    const rates = (status: BalancerStatus): string => {
      const earlier = before.find(({ id }) => id === status.id);
      return statusText(status, earlier && { status: earlier, secondsAgo: (now - then) / 1000 }, widthOf());
    };
    if (json) console.log(JSON.stringify({ balancers }));
    else if (process.stdout.isTTY) console.log(CLEAR_SCREEN + fitted(page(balancers.map(rates))));
    else console.log(`${page(balancers.map(rates))}\n`);
    [before, then] = [balancers, now];
  }
}

/** What does not fit would scroll the top of the page away. */
function fitted(text: string): string {
  const { rows, columns } = process.stdout;
  if (!rows || !columns) return text;
  const lines = text.split('\n');
  let room = rows - 2;
  const shown = lines.filter((line) => (room -= Math.ceil(line.length / columns) || 1) >= 0);
  const hidden = lines.length - shown.length;
  return hidden > 0 ? [...shown, `(${counted(hidden, 'more line')}: choose a --service)`].join('\n') : text;
}

/** Keeps each balancer until it is reloaded, because a large configuration is slow to parse. */
class Reader {
  private balancers: Balancer[] = [];
  private readonly files = new WeakMap<Balancer, { stamp?: string; state: FileState }>();

  constructor(private readonly selection: Pick<StatusArguments, 'iface' | 'service'>) {}

  async read(): Promise<(BalancerStatus & Remarks)[]> {
    const { iface, service: name } = this.selection;
    const found = iface === undefined ? findBalancers() : [balancerOn(iface)];
    const known = this.balancers;
    this.balancers = found.map((balancer) => known.find((each) => areSame(each, balancer)) ?? balancer);
    for (const balancer of [...known, ...found]) if (!this.balancers.includes(balancer)) balancer.close();
    if (this.balancers.length === 0) return [];

    const services = this.balancers.flatMap(({ config }) => config.services);
    const chosen = new Set(selectServices({ ...this.balancers[0].config, services }, name));
    const statuses = [];
    for (const balancer of this.balancers) {
      const status = await snapshot(
        balancer,
        balancer.services.filter(({ service }) => chosen.has(service)),
      );
      statuses.push({ ...status, config_state: await this.fileState(balancer) });
    }
    return statuses;
  }

  private async fileState(balancer: Balancer): Promise<FileState> {
    const [known, stamp] = [this.files.get(balancer), fileStamp(balancer)];
    const state = known && known.stamp === stamp ? known.state : await fileStateOf(balancer);
    this.files.set(balancer, { stamp, state });
    return state;
  }

  close(): void {
    for (const balancer of this.balancers) balancer.close();
  }
}

function areSame(a: Balancer, b: Balancer): boolean {
  const identity = ({ links, manifest }: Balancer): string =>
    [manifest.generation, ...links.map(({ name, program }) => `${name} ${program.id}`)].join();
  return identity(a) === identity(b);
}
