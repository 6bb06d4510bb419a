import type { CommandModule } from 'yargs';
import { RETRY_MODES, type RetryMode } from '../config/model.js';
import { UsageError } from '../errors.js';
import { ifacePositional, warn } from './shared.js';

interface RetryArguments {
  iface: string;
  mode: RetryMode | 'configured';
  service?: string;
}

export const retryCommand: CommandModule<object, RetryArguments> = {
  command: 'retry <iface> <mode>',
  describe: 'Switch the Retry service of a running balancer',
  builder: (yargs) =>
    yargs
      .positional('iface', ifacePositional)
      .positional('mode', {
        choices: [...RETRY_MODES, 'configured'] as const,
        demandOption: true,
        describe: '"configured" returns to the mode in the file',
      })
      .option('service', {
        type: 'string',
        requiresArg: true,
        describe: 'Its name or listen address',
        defaultDescription: 'all that have a "retry" section',
      })
      .example('$0 retry eth0 active', 'Answer every new client with a Retry')
      .epilogue('The switch outlasts the agent, and any reload that leaves "mode" in the file as it was.'),
  async handler({ iface, mode, service: name }) {
    const { changeBalancerOn } = await import('../balancer/change.js');
    const { retryModeOf, switchRetryMode } = await import('../balancer/retry-mode.js');
    const { selectServices } = await import('../library/select.js');

    await changeBalancerOn(iface, (balancer) => {
      const named = new Set(selectServices(balancer.config, name));
      const chosen = balancer.services.filter(({ service }) => service.retry && named.has(service));
      if (chosen.length === 0) {
        throw new UsageError(
          name === undefined
            ? `no service on ${iface} has a Retry service`
            : `${JSON.stringify(name)} has no Retry service`,
          'Add a "retry" section, with the token format that the servers understand, and reload.',
        );
      }
      for (const placed of chosen) {
        switchRetryMode(balancer, placed, mode === 'configured' ? undefined : mode);
        console.log(`${placed.service.name}: Retry is ${retryModeOf(balancer, placed)}`);
      }
      if (!balancer.agentRuns && chosen.some((placed) => retryModeOf(balancer, placed) !== 'inactive')) {
        warn('no agent runs, so no Retry is sent and "without_agent" applies; run attach without --oneshot');
      }
    });
  },
};
