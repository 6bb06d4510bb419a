import type { CommandModule } from 'yargs';
import type { AgentPart } from '../agent/part.js';
import type { Balancer } from '../balancer/balancer.js';
import { UsageError } from '../errors.js';
import { configOption, loadAndWarn, warn } from './shared.js';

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
      .option('mode', {
        choices: ['auto', 'native', 'generic'] as const,
        default: 'auto' as const,
        describe: 'Where XDP runs: in the driver (native) or after it; auto prefers native',
      })
      .option('oneshot', {
        type: 'boolean',
        default: false,
        describe: 'Exit once attached, and run no agent',
      })
      .option('metrics', {
        type: 'string',
        requiresArg: true,
        describe: 'Serve /metrics and /health over HTTP on HOST:PORT',
      })
      .example('$0 attach eth0', 'Balance by ./conf.json')
      .example('$0 attach eth0 eth1 -c conf/quic_lb.conf', "Two interfaces, by nginx-quic-lb's files")
      .epilogue(
        'The agent runs Retry, health checks and metrics, and follows changes of the network. SIGINT or SIGTERM ' +
          'stops it and leaves forwarding on; SIGHUP reloads the file.',
      ),
  async handler({ iface, config: path, mode, oneshot, metrics: address }) {
    if (oneshot && address !== undefined) {
      throw new UsageError('--metrics needs the agent, and --oneshot runs none', 'Leave one of the two out.');
    }
    const loaded = await loadAndWarn(path);
    const metrics = address === undefined ? [] : [await reserveMetrics(address, iface)];
    const { attach } = await import('../balancer/attach.js');
    const { sourceOf } = await import('../balancer/reload.js');
    const { balancer, warnings } = await attach({
      interfaces: iface,
      mode,
      config: loaded.config,
      source: sourceOf(loaded),
      oneshot,
    });
    warnings.forEach(warn);
    if (!oneshot) return runAgent(balancer, warnings, metrics);

    if (
      !balancer.agentRuns &&
      loaded.config.services.some(({ retry }) => retry && retry.mode !== 'inactive')
    ) {
      warn('no agent runs, so no Retry is sent; run attach without --oneshot');
    }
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
  const { Metrics } = await import('../agent/metrics.js');
  return Metrics.reserve(address, interfaces);
}

async function runAgent(
  balancer: Balancer,
  warnings: readonly string[],
  extraParts: readonly AgentPart[],
): Promise<void> {
  const { Agent } = await import('../agent/agent.js');
  const { agentParts } = await import('../agent/parts.js');
  const { log } = await import('../agent/log.js');
  const { notifyReady } = await import('../agent/notify.js');
  const agent = new Agent(balancer, [...agentParts(warnings), ...extraParts]);
  process.on('SIGINT', () => agent.stop());
  process.on('SIGTERM', () => agent.stop());
  process.on('SIGHUP', () => void agent.reload());
  const ending = await agent.run(() => {
    console.log(announcement(balancer));
    notifyReady(announcement(balancer));
  });
  log.info(ENDINGS[ending]);
}
