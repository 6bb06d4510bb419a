import type { CommandModule } from 'yargs';
import { optionalIface } from './options.js';

export const configCommand: CommandModule<object, { iface?: string; explicit: boolean }> = {
  command: 'config [iface]',
  describe: 'Print the running configuration, without its keys',
  builder: (yargs) =>
    yargs
      .positional('iface', optionalIface)
      .option('explicit', {
        type: 'boolean',
        default: false,
        describe: 'Also print the settings left at defaults',
      })
      .epilogue(
        'Reads the kernel, not the file. To see how the two differ, run: quiclb-xdp reload --dry-run',
      ),
  async handler({ iface, explicit }) {
    const { chooseInterface, withBalancers } = await import('./choice.js');
    const { withoutKeys } = await import('../../config/write/changes.js');
    const { toConfJson } = await import('../../config/index.js');
    await withBalancers(await chooseInterface(iface), ([{ config }]) =>
      console.log(withoutKeys(toConfJson(config, { explicit }), 2)),
    );
  },
};
