import type { CommandModule } from 'yargs';
import { log } from '../../agent/log.js';
import type { AgentPart } from '../../agent/part.js';
import { UsageError } from '../../errors.js';
import { configOption, loadAndWarn, textOption, warn, xdpModeOption } from '../shared.js';
import { announcement, reserveMetrics, runAgent } from './run-agent.js';

interface AttachArguments {
  iface: string[];
  config?: string;
  mode: 'auto' | 'native' | 'generic';
  oneshot: boolean;
  metrics?: string;
}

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
    const reserve = (): Promise<AgentPart[]> => reserveMetrics(address, iface);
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
    if (!oneshot) return runAgent(balancer, { warnings, extraParts: metrics, renewParts: reserve });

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
