// The agent's part that serves /metrics, /health and the status page.

import { request } from 'node:http';
import type { Fitness } from '../../balancer/observe/health.js';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Balancer } from '../../balancer/balancer.js';
import { findBalancer } from '../../balancer/find.js';
import { snapshot, type BalancerStatus } from '../../balancer/observe/status.js';
import { serverWarnings } from '../../balancer/observe/wording.js';
import { Throttle } from '../../balancer/throttle.js';
import type { MetricsAddress } from '../../config/values/metrics.js';
import { printable } from '../../config/values/text.js';
import { requirePrivilege } from '../../loader/requirements.js';
import { log } from '../log.js';
import { pageFiles } from '../page/files.js';
import { Listener, parseMetricsAddress, type Answer } from './listener.js';
import { METRICS_TYPE, metricsText } from './text.js';
import type { AgentPart } from '../part.js';

/** Tells a new agent that the port will be free once it has taken over. */
const BALANCER_HEADER = 'quiclb-balancer';
const TAKEOVER_MS = 5000;
const TAKEOVER_STEP_MS = 25;
const RELISTEN_MS = 1000;

// However often clients ask, each path rests between answers, but not until a scrape times out.
const MAX_DUTY = 0.2;
const MAX_REST_MS = 3000;

const STARTING: Answer = { status: 503, body: 'The agent is not ready.\n' };
const NOT_FOUND: Answer = { status: 404, body: 'quiclb-xdp serves /, /status.json, /metrics and /health.\n' };

export class Metrics implements AgentPart {
  private balancer?: Balancer;
  private relisten?: NodeJS.Timeout;
  private readonly snapshots = new Set<Promise<BalancerStatus>>();
  private readonly listener: Listener;
  private readonly pages = new Map([
    ['/metrics', paced(() => this.page(metricsPage))],
    ['/health', paced(() => this.page(healthPage))],
    ['/status.json', paced(() => this.page(jsonPage))],
  ]);
  private readonly files = pageFiles();

  /** Before anything is attached: takes the port, or makes sure that the agent to be replaced has it. */
  static async reserve(address: string, interfaces: readonly string[]): Promise<Metrics> {
    const metrics = new Metrics(parseMetricsAddress(address));
    const { listener } = metrics;
    // The second try is for an agent that was just leaving.
    if (
      (await listener.listen()) ||
      (await isPredecessor(listener.address, interfaces)) ||
      (await listener.listen())
    )
      return metrics;
    throw portTaken(listener);
  }

  private constructor(address: MetricsAddress) {
    this.listener = new Listener(address, (path) => this.answer(path));
  }

  async reconfigure(balancer: Balancer): Promise<void> {
    const starting = !this.balancer;
    this.balancer = balancer;
    if (!starting) return this.finishSnapshots();
    const deadline = performance.now() + TAKEOVER_MS;
    while (!(await this.listener.listen())) {
      if (performance.now() > deadline) return this.keepTrying();
      await sleep(TAKEOVER_STEP_MS);
    }
  }

  async stop(): Promise<void> {
    clearInterval(this.relisten);
    this.listener.close();
    this.balancer = undefined;
    await this.finishSnapshots();
  }

  /** The agent is about to close the balancer that they read. */
  private async finishSnapshots(): Promise<void> {
    await Promise.allSettled(this.snapshots);
  }

  /** The balancer is taken over by now, so Retry and health checks matter more than a failure would. */
  private keepTrying(): void {
    log.failure('take the port over, and will keep trying', portTaken(this.listener));
    this.relisten = setInterval(async () => {
      if (!(await this.listener.listen().catch(() => false))) return;
      clearInterval(this.relisten);
      log.info(`metrics are served on ${this.listener.name}`);
    }, RELISTEN_MS);
  }

  private async answer(path: string): Promise<Answer> {
    const page = this.pages.get(path);
    if (page) return page();
    const file = this.files.get(path) ?? NOT_FOUND;
    const identity = this.balancer && { [BALANCER_HEADER]: this.balancer.manifest.id };
    return { ...file, headers: { ...file.headers, ...identity } };
  }

  private async page(render: (status: BalancerStatus) => Answer | Promise<Answer>): Promise<Answer> {
    if (!this.balancer) return STARTING;
    const taking = snapshot(this.balancer);
    this.snapshots.add(taking);
    return render(await taking.finally(() => this.snapshots.delete(taking)));
  }
}

async function metricsPage(status: BalancerStatus): Promise<Answer> {
  return { status: 200, body: await metricsText(status), headers: { 'Content-Type': METRICS_TYPE } };
}

/** With the host's clock, since rates by the browser's would jump with each delay on the way. */
function jsonPage(status: BalancerStatus): Answer {
  const answer = { monotonic_ms: Number(process.hrtime.bigint() / 1_000_000n), balancers: [status] };
  const headers = { 'Content-Type': 'application/json', 'Cache-Control': 'no-store' };
  return { status: 200, body: JSON.stringify(answer), headers };
}

/** A warning rests on signs that may mislead, so it takes no balancer out of service. */
function healthPage({ services, warnings }: BalancerStatus): Answer {
  const serves = ({ accepting, health }: Fitness): boolean => accepting && health?.verdict !== 'unhealthy';
  const faults = services
    .filter(
      ({ servers }) =>
        !servers.some(
          (server) => !server.no_next_hop && !server.silent && Object.values(server.by_protocol).some(serves),
        ),
    )
    .map(({ name }) => `${printable(name)}: no healthy server takes new connections\n`);
  const notes = [
    ...warnings,
    ...services.flatMap((service) => serverWarnings(service).map((text) => `${service.name}: ${text}`)),
  ];
  const lines = [
    ...(faults.length > 0 ? faults : ['ok\n']),
    ...notes.map((text) => `warning: ${printable(text)}\n`),
  ];
  return { status: faults.length > 0 ? 503 : 200, body: lines.join('') };
}

/** Runs `work` once for all who are waiting, and rests in between. Nobody gets a result older than the request. */
function paced<T>(work: () => Promise<T>): () => Promise<T> {
  const throttle = new Throttle({ maxDuty: MAX_DUTY, maxRestMs: MAX_REST_MS });
  const rest = (): Promise<void> => sleep(throttle.restMs, undefined, { ref: false });
  let rested = Promise.resolve();
  let next: Promise<T> | undefined;
  const run = (): Promise<T> => {
    next = undefined;
    const result = throttle.chargeAsync(work);
    rested = result.then(rest, rest);
    return result;
  };
  return () => (next ??= rested.then(run));
}

function portTaken(listener: Listener): Error {
  return listener.refusal(
    'the port is taken',
    `Choose another, or stop the program that \`ss -ltnp sport = :${listener.address.port}\` shows.`,
  );
}

/** Whether the agent of the balancer on these interfaces answers there. One that hangs would keep the port. */
async function isPredecessor(address: MetricsAddress, interfaces: readonly string[]): Promise<boolean> {
  requirePrivilege();
  const balancer = findBalancer(({ links }) => links.some(({ name }) => interfaces.includes(name)));
  const id = balancer?.agentRuns ? balancer.manifest.id : undefined;
  balancer?.close();
  if (id === undefined) return false;

  return new Promise((resolve) => {
    request({ ...address, method: 'HEAD', agent: false, signal: AbortSignal.timeout(TAKEOVER_MS) })
      .on('response', (response) => resolve(response.destroy().headers[BALANCER_HEADER] === id))
      .on('error', () => resolve(false))
      .end();
  });
}
