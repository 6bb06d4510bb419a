import type { CommandModule } from 'yargs';
import { configOption, loadAndWarn } from './shared.js';

export const checkCommand: CommandModule<object, { config?: string }> = {
  command: 'check',
  describe: 'Validate and summarise a configuration',
  builder: (yargs) =>
    yargs
      .option('config', configOption)
      .example('$0 check -c conf/quic_lb.conf', "Check nginx-quic-lb's files")
      .epilogue(
        'Needs no privilege and changes nothing. Lists every problem, and exits with 2 if there is one.',
      ),
  async handler({ config: path }) {
    const { config } = await loadAndWarn(path);
    const { summarise } = await import('../config/summary.js');
    console.log(summarise(config));
  },
};
