import type { CommandModule } from 'yargs';
import { configOption, textOption, withServerChoice } from '../shared.js';
import type { StampArguments } from './stamp-actions.js';

export const stampCommand: CommandModule<object, StampArguments> = {
  command: 'stamp',
  describe: 'On a server: make a stock nginx issue connection IDs that name it',
  builder: (yargs) =>
    withServerChoice(yargs)
      .option('config', configOption)
      .option('cgroup', {
        ...textOption,
        describe: 'The cgroup that nginx was started in: its folder or its name',
        defaultDescription: "that of the sockets' owner",
      })
      .option('status', {
        type: 'boolean',
        conflicts: ['config', 'cgroup', 'remove'],
        describe: 'Change nothing; show what is stamped, and exit with 1 unless it is in effect',
      })
      .option('json', { type: 'boolean', implies: 'status', describe: 'Show it as JSON' })
      .option('remove', {
        type: 'boolean',
        conflicts: ['config', 'cgroup'],
        describe: 'Stop stamping; open connections are still steered to their workers',
      })
      .option('now', { type: 'boolean', implies: 'remove', describe: 'Remove the steering too' })
      .example('$0 stamp --server web-1', 'Stamp the running nginx as web-1 of ./conf.json')
      .epilogue(
        "It exits once it is in effect, and holds across nginx's reloads. Run it again to change the key.",
      ),
  async handler(args) {
    const actions = await import('./stamp-actions.js');
    await (args.status ? actions.show : args.remove ? actions.remove : actions.apply)(args);
  },
};
