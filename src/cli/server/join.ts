import type { CommandModule } from 'yargs';
import { UsageError } from '../../errors.js';
import { configOption, textOption } from '../shared.js';
import { readWait, waitOptions, type WaitArguments } from '../wait.js';
import type { JoinChoice } from './join-actions.js';

interface JoinArguments extends WaitArguments, JoinChoice {
  status?: boolean;
  json?: boolean;
  remove?: boolean;
  drain?: boolean;
  undrain?: boolean;
}

const ACTIONS = ['status', 'remove', 'drain', 'undrain'];

const action = (
  name: string,
  describe: string,
): { type: 'boolean'; conflicts: string[]; describe: string } => ({
  type: 'boolean',
  conflicts: ['iface', 'config', 'server', ...ACTIONS.filter((other) => other !== name)],
  describe,
});

export const joinCommand: CommandModule<object, JoinArguments> = {
  command: 'join [iface]',
  describe: 'On a server: take part in its join services',
  builder: (yargs) =>
    yargs
      .positional('iface', {
        type: 'string',
        describe: "Where the balancers' packets arrive",
        defaultDescription: "the one with this server's address",
      })
      .options({
        config: configOption,
        server: {
          ...textOption,
          describe: "This server's name in the configuration",
          defaultDescription: 'all with an address of this host',
        },
        status: action('status', 'Change nothing; show the services, balancers and counters'),
        json: { type: 'boolean', implies: 'status', describe: 'Show them as JSON' },
        remove: action('remove', 'Leave the services, which ends their connections'),
        drain: action('drain', 'Have every balancer send no new connections'),
        undrain: action('undrain', 'Take new connections again'),
        ...waitOptions,
      })
      .example('$0 join', 'Join the services of ./conf.json')
      .example('$0 join --drain --wait --idle 75s', 'Before this server is stopped')
      .epilogue('It exits once that is in effect. Run it again to apply a change; no connection is lost.'),
  async handler(args) {
    if (args.wait && !args.drain)
      throw new UsageError('--wait applies only to --drain', 'Add --drain, or leave it out.');
    const wait = await readWait(args);
    const actions = await import('./join-actions.js');
    if (args.status) return actions.show(args.json);
    if (args.remove) return actions.remove();
    if (args.drain || args.undrain) return actions.drain(args.drain === true, wait);
    return actions.attach(args);
  },
};
