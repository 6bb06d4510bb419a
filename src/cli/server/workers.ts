import type { CommandModule } from 'yargs';
import type { Choice } from './choice.js';
import { configOption, textOption, withServerChoice } from '../shared.js';
import type { AttachArguments } from './workers-actions.js';

const actions = (): Promise<typeof import('./workers-actions.js')> => import('./workers-actions.js');

const attach: CommandModule<object, AttachArguments> = {
  command: ['attach', '$0'],
  describe: "Steer a running server's sockets",
  builder: (yargs) =>
    withServerChoice(yargs)
      .option('config', configOption)
      .option('pid', {
        type: 'string',
        array: true,
        describe: "The workers' processes, in the order of the server's SIDs",
        defaultDescription: 'all that have such a socket, oldest first',
      })
      .option('worker', {
        ...textOption,
        implies: 'pid',
        describe: 'The number of the first --pid',
        defaultDescription: '0',
      })
      .example('$0 workers --server web-1 --pid 811 812 813 814', 'Workers 0 to 3')
      .example('$0 workers --server web-1 --pid 902 --worker 2', 'Worker 2, after its restart')
      .epilogue("Worker n must issue CIDs with the server's nth SID. The steering outlasts this command."),
  handler: async (args) => (await actions()).attach(args),
};

const status: CommandModule<object, Choice & { json: boolean }> = {
  command: 'status',
  describe: 'Show the workers and counters',
  builder: (yargs) =>
    withServerChoice(yargs).option('json', { type: 'boolean', default: false, describe: 'As JSON' }),
  handler: async (args) => (await actions()).show(args, args.json),
};

function draining(name: string, describe: string): CommandModule<object, Choice & { worker: string }> {
  return {
    command: `${name} <worker>`,
    describe,
    builder: (yargs) =>
      withServerChoice(yargs).positional('worker', {
        type: 'string',
        demandOption: true,
        describe: 'Its number',
      }),
    handler: async (args) => (await actions()).drain(args, args.worker, name === 'drain'),
  };
}

const detach: CommandModule<object, Choice> = {
  command: 'detach',
  describe: "Leave the sockets to the kernel's hash again",
  builder: withServerChoice,
  handler: async (args) => (await actions()).detach(args),
};

export const workersCommand: CommandModule = {
  command: 'workers',
  describe: 'On a server: steer among SO_REUSEPORT sockets by connection ID',
  builder: (yargs) =>
    yargs
      .command(attach)
      .command(status)
      .command(draining('drain', 'Stop new connections to a worker'))
      .command(draining('undrain', 'Resume new connections to a worker'))
      .command(detach),
  handler() {},
};
