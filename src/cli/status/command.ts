import type { CommandModule } from 'yargs';
import { ifaceOrAll } from '../balancer/options.js';
import { textOption } from '../shared.js';
import type { StatusArguments } from './show.js';

export const statusCommand: CommandModule<object, StatusArguments> = {
  command: 'status [iface]',
  describe: 'Show services, servers, health, counters and drops',
  builder: (yargs) =>
    yargs
      .positional('iface', ifaceOrAll)
      .option('service', {
        ...textOption,
        describe: 'Only this one, by name or listen address',
      })
      .option('json', { type: 'boolean', default: false, describe: 'Print JSON, with every counter' })
      .option('watch', {
        type: 'boolean',
        default: false,
        describe: 'Show rates, each second; with --json, print one line of totals each second',
      })
      .example('$0 status eth0 --watch', "Packets a second, and each server's share")
      .epilogue('Reads the kernel, so it needs no agent. Exits with 1 if the interface has no balancer.'),
  async handler(args) {
    const { showStatus } = await import('./show.js');
    await showStatus(args);
  },
};
