import type { CommandModule } from 'yargs';
import { log } from '../../agent/log.js';
import type { AgentPart } from '../../agent/part.js';
import type { Balancer } from '../../balancer/balancer.js';
import { UsageError } from '../../errors.js';
import { print, STDOUT } from '../../kernel/output.js';
import { configOption, loadAndWarn, textOption, warn, xdpModeOption } from '../shared.js';

interface AttachArguments {
  iface: string[];
  config?: string;
  mode: 'auto' | 'native' | 'generic';
  oneshot: boolean;
  metrics?: string;
}

const ENDINGS = {
  stopped: 'the agent has stopped; forwarding goes on until `quiclb-xdp detach`',
  replaced: 'another agent has taken over',
  detached: 'the balancer was detached',
};

export const attachCommand: CommandModule<object, AttachArguments> = {
  command: 'attach <iface...>',
  describe: 'Attach the balancer, or take over a running one, and run the agent',
  builder: (yargs) =>
    yargs
      .positional('iface', {
        type: 'string',
        array: true,
        demandOption: true,
        describe: 'Each interface that faces clients or servers',
      })
      .option('config', configOption)
      .option('mode', { ...xdpModeOption, default: 'auto' as const })
      .option('oneshot', {
        type: 'boolean',
        default: false,
        describe: 'Exit once attached, and run no agent',
      })
      .option('metrics', {
        ...textOption,
        describe: 'Serve /metrics and /health over HTTP on HOST:PORT',
      })
      .example('$0 attach eth0', 'Balance by ./conf.json')
      .example('$0 attach eth0 eth1 -c conf/quic_lb.conf', "Two interfaces, by nginx-quic-lb's files")
      .epilogue(
        'The agent runs Retry, health checks and metrics, and follows changes of the network. SIGINT or SIGTERM ' +
          'stops it and leaves forwarding on; SIGHUP reloads the file.',
      ),
  async handler({ iface, config: path, mode, oneshot, metrics: flag }) {
    if (oneshot && flag !== undefined) {
      throw new UsageError('--metrics needs the agent, and --oneshot runs none', 'Leave one of the two out.');
    }
    const loaded = await loadAndWarn(path);
    const address = oneshot ? undefined : (flag ?? loaded.config.metrics);
    const reserve = async (): Promise<AgentPart[]> =>
      address === undefined ? [] : [await reserveMetrics(address, iface)];
    // Before the port, which the agent of the interface that was meant would be found to hold.
    const { linkNamed } = await import('../../loader/interfaces.js');
    for (const name of iface) linkNamed(name);
    const metrics = await reserve();
    const { attach } = await import('../../balancer/commands/attach.js');
    const { sourceOf } = await import('../../balancer/commands/reload.js');
    const { balancer, warnings } = await attach({
      interfaces: iface,
      mode,
      config: loaded.config,
      source: sourceOf(loaded),
      oneshot,
      forewarn: log.warning,
    });
    if (!oneshot) return runAgent(balancer, warnings, metrics, reserve);

    warnings.forEach(warn);
    if (
      !balancer.agentRuns &&
      loaded.config.services.some(({ retry }) => retry && retry.mode !== 'inactive')
    ) {
      warn('no agent runs, so no Retry is sent; run attach without --oneshot');
    }
    if (!balancer.agentRuns && loaded.config.services.some(({ routing }) => routing))
      warn('no agent runs, so no route is followed; run attach without --oneshot');
    console.log(announcement(balancer));
    balancer.close();
  },
};

function announcement({ links }: Balancer): string {
  const each = links.map(
    ({ name, mode, implicit }) => `${name} in ${mode} mode${implicit ? ' (for servers on this host)' : ''}`,
  );
  return `attached to ${each.join(', ')}`;
}

async function reserveMetrics(address: string, interfaces: readonly string[]): Promise<AgentPart> {
  const { Metrics } = await import('../../agent/metrics/metrics.js');
  return Metrics.reserve(address, interfaces);
}

async function runAgent(
  balancer: Balancer,
  warnings: readonly string[],
  extraParts: readonly AgentPart[],
  renewParts: () => Promise<AgentPart[]>,
): Promise<void> {
  const { Agent } = await import('../../agent/agent.js');
  const { agentParts } = await import('../../agent/parts.js');
  const { isSupervised, notifyReady } = await import('../../agent/notify.js');
  const { awaitVacancy } = await import('../../agent/standby.js');
  const { feedWatchdog } = await import('../../agent/watchdog.js');
  warnings.forEach(log.warning);
  const stop = new AbortController();
  let agent: InstanceType<typeof Agent> | undefined;
  for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => stop.abort());
  stop.signal.addEventListener('abort', () => agent?.stop());
  process.on('SIGHUP', () => void agent?.reload());
  feedWatchdog(() => agent?.isAlive ?? true);
  if (balancer.agentRuns && !isSupervised())
    log.info(
      'taking over from a running agent. If systemd runs that one, it stands by, and resumes when this one ends',
    );

  const { id } = balancer.manifest;
  for (let parts = [...agentParts(warnings), ...extraParts]; ;) {
    agent = new Agent(balancer, parts);
    if (stop.signal.aborted) agent.stop();
    const ending = await agent.run(() => {
      print(STDOUT, [announcement(balancer)]);
      notifyReady(announcement(balancer));
    });
    agent = undefined;
    if (ending !== 'replaced' || !isSupervised()) return log.info(ENDINGS[ending]);

    log.warning(`${ENDINGS.replaced}; this one stands by until that ends`);
    notifyReady('standing by while another agent runs');
    const vacant = await awaitVacancy(id, stop.signal);
    if (!vacant) return log.info(ENDINGS[stop.signal.aborted ? 'stopped' : 'detached']);
    log.info('the other agent has ended, so this one resumes');
    balancer = vacant;
    parts = [...agentParts([]), ...(await renewParts())];
  }
}
