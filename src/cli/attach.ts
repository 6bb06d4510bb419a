import type { CommandModule } from 'yargs';
import type { Balancer } from '../balancer/balancer.js';
import { configOption, loadAndWarn, warn } from './shared.js';

interface AttachArguments {
  iface: string[];
  config?: string;
  mode: 'auto' | 'native' | 'generic';
  oneshot: boolean;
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
      .example('$0 attach eth0', 'Balance by ./conf.json')
      .example('$0 attach eth0 eth1 -c conf/quic_lb.conf', "Two interfaces, by nginx-quic-lb's files")
      .epilogue(
        'The agent runs Retry, health checks and metrics, and follows changes of the network. SIGINT or SIGTERM ' +
          'stops it and leaves forwarding on; SIGHUP reloads the file.',
      ),
  async handler({ iface, config: path, mode, oneshot }) {
    const loaded = await loadAndWarn(path);
    const { attach } = await import('../balancer/attach.js');
    const { sourceOf } = await import('../balancer/reload.js');
    const { balancer, warnings } = await attach({
      interfaces: iface,
      mode,
      config: loaded.config,
      source: sourceOf(loaded),
    });
    warnings.forEach(warn);
    if (!oneshot) return runAgent(balancer);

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

async function runAgent(balancer: Balancer): Promise<void> {
  const { Agent } = await import('../agent/agent.js');
  const { agentParts } = await import('../agent/parts.js');
  const { log } = await import('../agent/log.js');
  const agent = new Agent(balancer, agentParts());
  process.on('SIGINT', () => agent.stop());
  process.on('SIGTERM', () => agent.stop());
  process.on('SIGHUP', () => void agent.reload());
  log.info(ENDINGS[await agent.run(() => console.log(announcement(balancer)))]);
}
