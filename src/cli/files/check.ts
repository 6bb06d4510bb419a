import { readFileSync } from 'node:fs';
import type { CommandModule } from 'yargs';
import type { PortRange } from '../../config/model.js';
import { configOption, loadAndWarn } from '../shared.js';

export const checkCommand: CommandModule<object, { config?: string; file?: string }> = {
  command: 'check [file]',
  describe: 'Validate and summarise a configuration',
  builder: (yargs) =>
    yargs
      .positional('file', { type: 'string', describe: 'The same as -c' })
      .option('config', configOption)
      .conflicts('file', 'config')
      .example('$0 check conf/quic_lb.conf', "Check nginx-quic-lb's files")
      .epilogue(
        'Needs no privilege and changes nothing. Lists every problem, and exits with 2 if there is one.',
      ),
  async handler({ file, config: path = file }) {
    const { config } = await loadAndWarn(path);
    const { summarise } = await import('../../config/write/summary.js');
    const { capacitiesOf, describeCapacities } = await import('../../compile/capacity.js');
    console.log(summarise(config, describeCapacities(capacitiesOf(config, ephemeralPorts()))));
  },
};

/** This host's, or else Linux's default. Not by src/kernel, as `check` also runs where that cannot load. */
function ephemeralPorts(): PortRange {
  try {
    const [first, last] = readFileSync('/proc/sys/net/ipv4/ip_local_port_range', 'utf8')
      .split(/\s+/)
      .map(Number);
    return { first, last };
  } catch {
    return { first: 32768, last: 60999 };
  }
}
