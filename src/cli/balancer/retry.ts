import type { CommandModule } from 'yargs';
import { RETRY_MODES } from '../../config/model.js';
import { listed, quote } from '../../config/values/text.js';
import { UsageError } from '../../errors.js';
import { lastIsRequired, optionalIface } from './options.js';
import { textOption, warn } from '../shared.js';

interface RetryArguments {
  iface?: string;
  mode?: string;
  service?: string;
}

const MODES = [...RETRY_MODES, 'configured'] as const;

export const retryCommand: CommandModule<object, RetryArguments> = {
  command: 'retry [iface] [mode]',
  describe: 'Switch the Retry service of a running balancer',
  builder: (yargs) =>
    yargs
      .usage('$0 retry [iface] <mode>\n\nSwitch the Retry service of a running balancer')
      .positional('iface', optionalIface)
      .positional('mode', {
        type: 'string',
        choices: MODES,
        describe: '"configured" returns to the mode in the file',
      })
      .option('service', {
        ...textOption,
        describe: 'Its name or listen address',
        defaultDescription: 'all that have a "retry" section',
      })
      .example('$0 retry eth0 active', 'Answer every new client with a Retry')
      .epilogue('The switch outlasts the agent, and any reload that leaves "mode" in the file as it was.'),
  async handler({ service: name, ...args }) {
    const [named, word] = lastIsRequired(args.iface, args.mode, 'mode');
    const mode = MODES.find((each) => each === word);
    if (!mode)
      throw new UsageError(`${quote(word)} is no Retry mode`, `End the command with ${listed(MODES, 'or')}.`);
    const { chooseInterface } = await import('./choice.js');
    const iface = await chooseInterface(named);
    const { changeBalancerOn } = await import('../../balancer/commands/change.js');
    const { retryModeOf, switchRetryMode } = await import('../../balancer/retry-mode.js');
    const { selectServices } = await import('../../library/select.js');

    const { lines, isUnserved } = await changeBalancerOn(iface, (balancer) => {
      balancer.requireUpgraded();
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
      for (const slotted of chosen)
        switchRetryMode(balancer, slotted, mode === 'configured' ? undefined : mode);
      return {
        lines: chosen.map((slotted) => `${slotted.service.name}: Retry is ${retryModeOf(balancer, slotted)}`),
        isUnserved:
          !balancer.agentRuns && chosen.some((slotted) => retryModeOf(balancer, slotted) !== 'inactive'),
      };
    });
    lines.forEach((line) => console.log(line));
    if (isUnserved)
      warn('no agent runs, so no Retry is sent and "without_agent" applies; run attach without --oneshot');
  },
};
