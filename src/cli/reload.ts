import type { CommandModule } from 'yargs';
import { configOption, ifacePositional, warn } from './shared.js';

export const reloadCommand: CommandModule<object, { iface: string; config?: string }> = {
  command: 'reload <iface>',
  describe: 'Swap the configuration of a running balancer',
  builder: (yargs) =>
    yargs
      .positional('iface', ifacePositional)
      .option('config', { ...configOption, defaultDescription: 'the file that it last read' })
      .epilogue(
        'Each packet sees the old configuration or the new. Flows, NAT ports, learned CIDs, counters, drains and ' +
          'the Retry mode carry over. A bad file changes nothing and exits with 2.',
      ),
  async handler({ iface, config: path }) {
    const { changeBalancerOn } = await import('../balancer/change.js');
    const { awaitAgent, reload } = await import('../balancer/reload.js');
    (await changeBalancerOn(iface, (balancer) => reload(balancer, path))).forEach(warn);
    await awaitAgent(iface);
    console.log(`reloaded ${iface}`);
  },
};
