// What `attach` and `controller` do once they have attached.

import { log } from '../../agent/log.js';
import type { AgentPart } from '../../agent/part.js';
import type { Balancer } from '../../balancer/balancer.js';
import { print, STDOUT } from '../../kernel/output.js';

export interface AgentRequest {
  readonly warnings: readonly string[];
  readonly extraParts: readonly AgentPart[];
  /** Makes `extraParts` anew, for an agent that resumes. */
  readonly renewParts: () => Promise<AgentPart[]>;
}

const ENDINGS = {
  stopped: 'the agent has stopped; forwarding goes on until `quiclb-xdp detach`',
  replaced: 'another agent has taken over',
  detached: 'the balancer was detached',
};

export function announcement({ links }: Balancer): string {
  const each = links.map(
    ({ name, mode, implicit }) => `${name} in ${mode} mode${implicit ? ' (for servers on this host)' : ''}`,
  );
  return `attached to ${each.join(', ')}`;
}

export async function reserveMetrics(
  address: string | undefined,
  interfaces: readonly string[],
): Promise<AgentPart[]> {
  if (address === undefined) return [];
  const { Metrics } = await import('../../agent/metrics/metrics.js');
  return [await Metrics.reserve(address, interfaces)];
}

export async function runAgent(
  balancer: Balancer,
  { warnings, extraParts, renewParts }: AgentRequest,
): Promise<void> {
  const { Agent } = await import('../../agent/agent.js');
  const { agentParts } = await import('../../agent/parts.js');
  const { isSupervised, notifyReady } = await import('../../agent/notify.js');
  const { awaitVacancy } = await import('../../agent/standby.js');
  const { feedWatchdog } = await import('../../agent/watchdog.js');
  const { id, source } = balancer.manifest;
  // A kubelet would restart a controller that ends, and that one would take over from its own successor.
  const standsBy = isSupervised() || source.isCluster;
  warnings.forEach(log.warning);
  const stop = new AbortController();
  let agent: InstanceType<typeof Agent> | undefined;
  for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => stop.abort());
  stop.signal.addEventListener('abort', () => agent?.stop());
  process.on('SIGHUP', () => void agent?.reload());
  feedWatchdog(() => agent?.isAlive ?? true);
  if (balancer.agentRuns && !standsBy)
    log.info(
      'taking over from a running agent. If systemd runs that one, it stands by, and resumes when this one ends',
    );

  for (let parts = [...agentParts(warnings), ...extraParts]; ;) {
    agent = new Agent(balancer, parts);
    if (stop.signal.aborted) agent.stop();
    const ending = await agent.run(() => {
      print(STDOUT, [announcement(balancer)]);
      notifyReady(announcement(balancer));
    });
    agent = undefined;
    if (ending !== 'replaced' || !standsBy) return log.info(ENDINGS[ending]);

    log.warning(`${ENDINGS.replaced}; this one stands by until that ends`);
    notifyReady('standing by while another agent runs');
    const vacant = await awaitVacancy(id, stop.signal);
    if (!vacant) return log.info(ENDINGS[stop.signal.aborted ? 'stopped' : 'detached']);
    log.info('the other agent has ended, so this one resumes');
    balancer = vacant;
    parts = [...agentParts([]), ...(await renewParts())];
  }
}
