import type { CommandModule } from 'yargs';
import { ifacePositional } from '../shared.js';

export const detachCommand: CommandModule<object, { iface: string }> = {
  command: 'detach <iface>',
  describe: 'Remove everything that attach or decap added',
  builder: (yargs) =>
    yargs
      .positional('iface', ifacePositional)
      .epilogue(
        'Takes the balancer off all of its interfaces and ends its agent. Its flows and counters are lost. ' +
          'With "announce", it first withdraws the routes and forwards for "announce.withdraw" more.',
      ),
  async handler({ iface }) {
    const { removeDecap } = await import('../../server/decap/control.js');
    if (await removeDecap(iface)) return console.log(`detached decap from ${iface}`);
    const { requireBalancerOn } = await import('./choice.js');
    requireBalancerOn(iface);
    const { detach } = await import('../../balancer/commands/detach.js');
    console.log(`detached from ${(await detach(iface)).join(', ')}`);
  },
};
